#!lua flags=allow-oom,allow-cross-slot-keys
-- Records the heartbeats of plainly live sessions. Anything else is left to touch.lua.
--
-- The pools' keys are not in KEYS, so that on a Cluster one call can take all of a shard's partitions.
--
-- KEYS   a gate
-- ARGV   the era that the gate must be in (0 for any), tag of the region they came through (0 for none),
--        they have marks, mirrored, TTL (µs), lifetime (µs),
--        then for each heartbeat: the pool's key, handle, generation, and perhaps its mark
-- reply  the heartbeats that need a closer look, numbered from 0
local clock = require('clock')
local open_gate = require('open_gate')
local plain_session = require('plain_session')

local call, try, unpack = redis.call, redis.pcall, struct.unpack
local MARK_BYTES = 23

-- Each heartbeat gets an instant of its own, which keeps them in order.
local now, replies = clock.now, {}

local function record(key, handle, generation, asked, arg, mark_at)
  local trail_field = mark_at and handle .. 't'
  -- A key whose slot has moved to another shard is refused.
  local stored = mark_at and try('HMGET', key, 'm', handle, trail_field) or try('HMGET', key, 'm', handle)
  local packed = plain_session(key, handle, generation, stored, asked, now)
  if not packed then
    return false
  elseif not mark_at then
    call('HSET', key, handle, packed)
    return true
  end
  local trail = require('trail')
  local followed, turns, is_superseded = trail.after(stored[3], arg, mark_at)
  call('HSET', key, handle, packed, trail_field, followed)
  return turns ~= trail.SHARED and not is_superseded
end

for step = 2, #ARGV do
  local arg, missed, number = ARGV[step], {}, 0
  local era, via, are_marked, mirrored, ttl, lifetime, at = unpack(layout('heartbeats retention'), arg)
  local least_era, _, gate_era = open_gate.least_era(KEYS[step - 1], mirrored)
  local is_open = least_era and (era == 0 or era == gate_era)
  local asked = { least_era = least_era, ttl = ttl, lifetime = lifetime, via = via }
  while at <= #arg do
    local key, handle, generation
    key, handle, generation, at = unpack('>Bc0c16I2', arg, at)
    now = now + 1
    if not (is_open and record(key, handle, generation, asked, arg, are_marked == 1 and at)) then
      missed[#missed + 1] = number
    end
    number, at = number + 1, at + are_marked * MARK_BYTES
  end
  replies[step - 1] = missed
end
return replies
