#!lua flags=allow-oom
-- Writes a document that is as expected, and says what it holds then.
--
-- KEYS   document
-- ARGV   the expected value (empty for none), the new value (empty to only read)
-- reply  its value; empty for none
local each = require('each')

return each(1, function(first, arg)
  local expected, value = struct.unpack('>I4c0I4c0', arg)
  local stored = redis.call('GET', KEYS[first + 1]) or ''
  if value == '' or stored ~= expected then
    return stored
  end
  redis.call('SET', KEYS[first + 1], value)
  return value
end)
