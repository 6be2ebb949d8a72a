#!lua flags=allow-oom
-- Takes or extends a lock that lets one node of the region do a job.
--
-- KEYS   lock
-- ARGV   node, how long (ms)
-- reply  1 it is this node's; 0 another's
local each = require('each')

return each(1, function(first, arg)
  local key = KEYS[first + 1]
  local node, millis = struct.unpack('>c16I4', arg)
  local holder = redis.call('GET', key)
  -- One that lasts longer than any could is from before the clock was set back.
  if holder and holder ~= node and redis.call('PTTL', key) <= millis then
    return 0
  end
  redis.call('SET', key, node, 'PX', millis)
  return 1
end)
