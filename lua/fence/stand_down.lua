#!lua flags=allow-oom
-- Shuts a gate that the global store says is no longer the primary one, or begins an era in which it may be again.
--
-- KEYS     gate
-- ARGV[1]  for how long it gets no deadline (µs)
-- ARGV     its era, the start of its process's ID (empty where that is not known), the new era (0 to shut it)
-- reply    1 done; 0 the gate is not that one
local clock = require('clock')
local each = require('each')
local gates = require('gates')

local rest = struct.unpack('>I7', ARGV[1])

return each(1, function(first, arg)
  local key = KEYS[first + 1]
  local era, process, new_era = struct.unpack('>I4Bc0I4', arg)
  local gate = gates.read(key)
  if not gate or gate.era ~= era or string.sub(redis.call('HGET', key, 'process') or '', 1, #process) ~= process then
    return 0
  end
  if new_era > 0 then
    gate.era, gate.loading, gate.deadline = new_era, true, 0
  end
  gate.deadline = math.min(gate.deadline, 1)
  redis.call('HSET', key, 'gate', gates.pack(gate), 'shut_until', new_era > 0 and 0 or clock.now + rest)
  return 1
end)
