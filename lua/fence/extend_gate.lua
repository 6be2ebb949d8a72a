#!lua flags=allow-oom
-- Moves a gate's deadline to the end of a grant. The node has worked that time out from an earlier reply, so a call
-- that comes late moves it no further.
--
-- KEYS     gate
-- ARGV[1]  epoch, what was left of the grant when the call was sent (µs)
-- ARGV     the deadline (µs), the era in which the gate may get its first one
-- reply    now, era, it lacks its first deadline, it is loading, it was open, for how long it is open (µs);
--          empty if it is not served in that epoch
local clock = require('clock')
local each = require('each')
local gates = require('gates')

local now = clock.now
local epoch, left = struct.unpack('>I4I7', ARGV[1])

-- See stand_down.lua. A time that is further off than it ever sets is from before the clock was set back.
local function is_shut(key)
  local time_left = (tonumber(redis.call('HGET', key, 'shut_until')) or 0) - now
  return time_left > 0 and time_left <= 5 * clock.SECOND
end

return each(1, function(first, arg)
  local key = KEYS[first + 1]
  local deadline, cleared_era = struct.unpack('>I7I4', arg)
  local gate = gates.read(key)
  if not gate or gate.epoch ~= epoch or gate.state == gates.RELEASED then
    return ''
  end
  local was_open = not gates.refusal(gate, now)
  -- The clock may have been set back since that reply.
  deadline = math.min(deadline, now + left)
  if deadline > math.max(gate.deadline, now) and (gate.deadline > 0 or gate.era == cleared_era)
    and (gate.deadline > 1 or not is_shut(key)) then
    gate.deadline = deadline
    redis.call('HSET', key, 'gate', gates.pack(gate))
  end
  return struct.pack('>I7I4BBBI7', now, gate.era, gate.deadline == 0 and 1 or 0, gate.loading and 1 or 0,
    was_open and 1 or 0, gates.refusal(gate, now) and 0 or gate.deadline - now)
end)
