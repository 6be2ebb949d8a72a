#!lua flags=allow-oom
-- Reads the nameplate that says whose registry this is, and may write one.
--
-- KEYS   nameplate
-- ARGV   the nameplate to replace (empty for none), the new one (empty only reads)
-- reply  the nameplate that stands, or an empty string
local each = require('each')

return each(1, function(first, arg)
  local key = KEYS[first + 1]
  local old, new = struct.unpack('>I2c0I2c0', arg)
  local stored = redis.call('GET', key) or ''
  if new == '' or stored ~= old then
    return stored
  end
  redis.call('SET', key, new)
  return new
end)
