#!lua flags=allow-oom
-- Records that a partition and the mirror agree, which ends its loading.
--
-- KEYS   gate
-- ARGV   era, what was synced
-- reply  1 recorded; 0 the era has changed
local each = require('each')
local gates = require('gates')

return each(1, function(first, arg)
  local key = KEYS[first + 1]
  local era, synced = struct.unpack('>I4Bc0', arg)
  local gate = gates.read(key)
  if not gate or gate.era ~= era then
    return 0
  end
  gate.loading = false
  redis.call('HSET', key, 'gate', gates.pack(gate), 'synced', synced)
  return 1
end)
