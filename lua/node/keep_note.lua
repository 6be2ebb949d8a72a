#!lua flags=allow-oom
-- Writes or deletes a small value beside the pools: a cached plan, an ending abroad, a copy of a document.
--
-- KEYS   note
-- ARGV   how long to keep it (ms, 0 for ever), then the value (empty deletes)
-- reply  1
local each = require('each')

return each(1, function(first, arg)
  local key = KEYS[first + 1]
  local millis, at = struct.unpack('>I6', arg)
  local value = string.sub(arg, at)
  if value == '' then
    redis.call('DEL', key)
  elseif millis > 0 then
    redis.call('SET', key, value, 'PX', millis)
  else
    redis.call('SET', key, value)
  end
  return 1
end)
