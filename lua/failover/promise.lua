#!lua flags=allow-oom
-- The successor promises not to take a home over for one period. The record binds all its nodes.
--
-- KEYS   the home's promise record
-- ARGV   term, period (µs)
-- reply  1 promised; 0 a takeover has begun, or the record is not of this term
local clock = require('clock')
local each = require('each')

return each(1, function(first, arg)
  local key = KEYS[first + 1]
  local term, period = struct.unpack('>I7I7', arg)
  local stored = redis.call('HMGET', key, 'term', 'promised_until', 'taking')
  if tonumber(stored[1]) ~= term or tonumber(stored[3]) >= 0 then
    return 0
  end
  redis.call('HSET', key, 'promised_until', math.max(tonumber(stored[2]), clock.now + period))
  return 1
end)
