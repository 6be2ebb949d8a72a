#!lua flags=allow-oom
-- Removes a mirror item, and its pool from the collection when that was its last.
--
-- KEYS   the collection's set of pools, the pool's hash
-- ARGV   the pool's name, handle
-- reply  1
local each = require('each')

return each(2, function(first, arg)
  local key = KEYS[first + 2]
  local name, handle = struct.unpack('c16c16', arg)
  redis.call('HDEL', key, handle)
  if redis.call('EXISTS', key) == 0 then
    redis.call('SREM', KEYS[first + 1], name)
  end
  return 1
end)
