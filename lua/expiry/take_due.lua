#!lua flags=allow-oom
-- Takes the pools that need a sweep from the front of a partition's expiry index. Those whose sessions are all
-- still heard are moved back in one command, so neither a heartbeat nor the sweeper has to do it.
--
-- KEYS     gate, expiry index. The pools' keys share their hash tag.
-- ARGV[1]  for each policy: its tag, mirrored, TTL (µs), lifetime (µs)
-- ARGV     what the pools' keys start with
-- reply    {1 if more are due, the names of the pools to sweep}
local clock = require('clock')
local each = require('each')
local gates = require('gates')
local next_lapse = require('next_lapse')
local open_gate = require('open_gate')

local MOST_READ, MOST_TAKEN = 256, 64
-- Pools that are nearly due are moved too, which makes for fewer and larger calls.
local AHEAD = 3 * clock.SECOND

local now = clock.now

local function read_policies(gate_key)
  local policies, at = {}, 1
  while at <= #ARGV[1] do
    local tag, mirrored, ttl, lifetime
    tag, mirrored, ttl, lifetime, at = struct.unpack(layout('policy retention'), ARGV[1], at)
    local least_era = open_gate.least_era(gate_key, mirrored)
    policies[tag] = least_era and { least_era = least_era, ttl = ttl, lifetime = lifetime }
  end
  return policies
end

-- The overdue pools, then the nearly due ones; and how many are overdue.
local function front_of(index)
  local names = redis.call('ZRANGEBYSCORE', index, '0', now, 'LIMIT', '0', MOST_READ)
  local overdue = #names
  for i, name in ipairs(redis.call('ZRANGEBYSCORE', index, now + 1, now + AHEAD, 'LIMIT', '0', MOST_READ - overdue)) do
    names[overdue + i] = name
  end
  return names, overdue
end

return each(2, function(first, prefix)
  local gate_key, index = KEYS[first + 1], KEYS[first + 2]
  if not gates.allows_sweeps(gates.read(gate_key), now) then
    return { 0, '' }
  end
  local policies = read_policies(gate_key)
  local names, overdue = front_of(index)
  local moves, taken, read = {}, {}, 0
  for _, name in ipairs(names) do
    local policy = policies[name:sub(1, 4)]
    local due = policy and next_lapse(prefix .. name, policy.least_era, policy.ttl, policy.lifetime) or 0
    read = read + 1
    if due <= now and read <= overdue then
      -- It comes due again if its sweep fails, and until then no other node takes it.
      taken[#taken + 1], due = name, now + gates.GAP
    end
    if due > now then
      moves[#moves + 1], moves[#moves + 2] = due, name
    end
    if #taken == MOST_TAKEN then
      break
    end
  end
  if #moves > 0 then
    redis.call('ZADD', index, unpack(moves))
  end
  local has_more = read < overdue or overdue == MOST_READ
  return { has_more and 1 or 0, table.concat(taken) }
end)
