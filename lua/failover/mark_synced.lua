#!lua flags=allow-oom
-- Records how far a partition's resync with the mirror has come.
--
-- KEYS   gate
-- ARGV   era; stage: 0 another page is done, 1 all is loaded, 2 both agree; then for that last stage the
--        policies' revision, and what was synced
-- reply  1 recorded; 0 the era has changed
local each = require('each')
local gates = require('gates')

local LOADED, WHOLE = 1, 2

return each(1, function(first, arg)
  local key = KEYS[first + 1]
  local era, stage, revision, synced = struct.unpack('>I4BI6Bc0', arg)
  local gate = gates.read(key)
  if not gate or gate.era ~= era then
    return 0
  end
  redis.call('HINCRBY', key, 'pages', 1)
  if stage >= LOADED then
    gate.loading = false
    redis.call('HSET', key, 'gate', gates.pack(gate))
  end
  if stage == WHOLE then
    redis.call('HSET', key, 'synced', synced, 'revision', revision)
  end
  return 1
end)
