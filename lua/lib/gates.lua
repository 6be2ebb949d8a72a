-- A partition's gate says whether this registry may decide for a home right now.
--
-- state       released: another region serves the home. closed: it is being handed over.
-- deadline    nothing is admitted after it, whatever a node believes. 0 until a node has cleared the gate in its era
-- era         grows whenever the pools must be compared with the mirror
-- base        pools from an era below this one are void
-- loading     pools from an era below the current one wait for the mirror
-- maintained  when a node last looked after the partition
-- floor       every session counts as heard at this time: the end of the last outage
-- since       when the pools last became void
local open_gate = require('open_gate')

local gates = { RELEASED = 0, OPEN = open_gate.OPEN, CLOSED = 2, GAP = open_gate.GAP }

-- A silence that is shorter than a gap can still cost a session with a short TTL its heartbeat.
gates.STALL = 600000
-- Every pool is visited this often, so that void ones go even when their TTL is long.
gates.LONGEST_WAIT = 3600000000

local FORMAT, known = open_gate.FORMAT, {}

function gates.unpack(packed)
  local format, state, loading, epoch, base, era, deadline, maintained, floor, since =
    struct.unpack(layout('gate'), packed)
  assert(format == FORMAT, 'the gate was written by a later release')
  return {
    state = state, loading = loading == 1, epoch = epoch, base = base, era = era,
    deadline = deadline, maintained = maintained, floor = floor, since = since,
  }
end

function gates.pack(gate)
  return struct.pack(layout('gate'), FORMAT, gate.state, gate.loading and 1 or 0, gate.epoch, gate.base, gate.era,
    gate.deadline, gate.maintained, gate.floor, gate.since)
end

function gates.read(key)
  local gate = known[key]
  if gate == nil then
    local packed = redis.call('HGET', key, 'gate')
    gate = packed and gates.unpack(packed)
    known[key] = gate
  end
  return gate
end

-- Why nothing may be decided, or nil.
function gates.refusal(gate, now)
  if not gate or now - gate.maintained > gates.GAP or now < gate.maintained then
    return 'unmaintained'
  elseif gate.state == gates.RELEASED then
    return 'not_served'
  elseif gate.state == gates.CLOSED then
    return 'closed'
  elseif now > gate.deadline then
    return 'fenced'
  end
end

-- A fenced region hears no heartbeats, and would expire everyone. A released one has void pools to remove.
function gates.allows_sweeps(gate, now)
  return gate and gate.state == gates.RELEASED or not gates.refusal(gate, now)
end

return gates
