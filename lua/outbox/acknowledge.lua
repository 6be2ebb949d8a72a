#!lua flags=allow-oom
-- Moves a consumer's cursor past what it has delivered, and ends the node's lock.
--
-- KEYS     gate
-- ARGV[1]  consumer, node
-- ARGV     the era when the entries were taken, the last one's number
-- reply    1
local each = require('each')
local gates = require('gates')

local consumer, node = struct.unpack('>Bc0c16', ARGV[1])

return each(1, function(first, arg)
  local key = KEYS[first + 1]
  local era, last = struct.unpack('>I4I7', arg)
  local stored = redis.call('HMGET', key, 'gate', 'held:' .. consumer, 'cursor:' .. consumer)
  if not stored[2] or string.sub(stored[2], 1, 16) ~= node then
    return 1
  end
  -- After a restart the same numbers may belong to other entries.
  if gates.unpack(stored[1]).era == era and last > (tonumber(stored[3]) or 0) then
    redis.call('HSET', key, 'cursor:' .. consumer, last)
  end
  redis.call('HDEL', key, 'held:' .. consumer)
  return 1
end)
