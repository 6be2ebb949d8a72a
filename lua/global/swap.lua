#!lua flags=allow-oom
-- Compare-and-set of one document.
--
-- KEYS   document
-- ARGV   the expected value (empty for none), the new value
-- reply  1 written; 0 it holds something else
local each = require('each')

return each(1, function(first, arg)
  local key = KEYS[first + 1]
  local expected, value = struct.unpack('>I4c0I4c0', arg)
  if (redis.call('GET', key) or '') ~= expected then
    return 0
  end
  redis.call('SET', key, value)
  return 1
end)
