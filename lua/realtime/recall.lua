#!lua flags=allow-oom
-- Reads a topic's cached message. A miss can be noted, so that a crowd of subscribers causes one webhook.
--
-- KEYS   the cached message
-- ARGV   for how long to note a miss (ms, 0 for not)
-- reply  {1, the message, its time left (ms)}; {0} for none; {-1} for none, and this is the miss that was noted
local each = require('each')

local TIME_BYTES = 7

return each(1, function(first, arg)
  local key, keep = KEYS[first + 1], struct.unpack('>I4', arg)
  local stored = redis.call('GET', key)
  if stored and #stored > TIME_BYTES then
    return { 1, string.sub(stored, TIME_BYTES + 1), redis.call('PTTL', key) }
  elseif stored or keep == 0 then
    return { 0 }
  end
  redis.call('SET', key, struct.pack('>I7', 0), 'PX', keep)
  return { -1 }
end)
