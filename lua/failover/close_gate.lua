#!lua flags=allow-oom
-- Stops a partition from deciding anything, until a routing change is over.
--
-- KEYS     gate
-- ARGV[1]  epoch, the change's number
-- reply    1 closed; 0 the gate is not open in that epoch
local each = require('each')
local gates = require('gates')

local epoch, change = struct.unpack('>I4I7', ARGV[1])

return each(1, function(first)
  local key = KEYS[first + 1]
  local gate = gates.read(key)
  if not gate or gate.epoch ~= epoch or gate.state == gates.RELEASED then
    return 0
  end
  gate.state = gates.CLOSED
  local earlier = tonumber(redis.call('HGET', key, 'closed_for')) or 0
  redis.call('HSET', key, 'gate', gates.pack(gate), 'closed_for', math.max(change, earlier))
  return 1
end)
