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
local gates = require('gates')
local trail = require('trail')

local call, try, pack, unpack = redis.call, redis.pcall, struct.pack, struct.unpack
local GROUP, OWN_TTL, BORROWED, MARK_BYTES = 2, 16, 64, 23

-- Each heartbeat gets an instant of its own, which keeps them in order.
local now, replies = clock.now, {}
local via, ttl, lifetime, least_era

local function record(key, handle, own_generation, arg, mark_at)
  local trail_field = mark_at and handle .. 't'
  -- A key whose slot has moved to another shard is refused.
  local stored = mark_at and try('HMGET', key, 'm', handle, trail_field) or try('HMGET', key, 'm', handle)
  local packed = stored[2]
  if not packed then
    return false
  end
  local era, large = unpack(layout('pool:large'), stored[1])
  local seen, started, generation, revision, flags, _, rest = unpack(layout('record:via'), packed)
  if era < least_era or generation ~= own_generation or flags % 4 >= GROUP or flags % 32 >= OWN_TTL
    or flags >= BORROWED or seen + ttl <= now or lifetime > 0 and started + lifetime <= now then
    return false
  end
  packed = pack(layout('record:via rest'), now, started, generation, revision, flags, via, packed:sub(rest))
  if large == 1 and type(try('ZADD', key .. 'o', now, handle)) ~= 'number' then
    return false
  end
  if not mark_at then
    call('HSET', key, handle, packed)
    return true
  end
  local followed, turns, is_superseded = trail.after(stored[3], arg, mark_at)
  call('HSET', key, handle, packed, trail_field, followed)
  return turns ~= trail.SHARED and not is_superseded
end

for step = 2, #ARGV do
  local arg, missed, number = ARGV[step], {}, 0
  local era, are_marked, mirrored, at, gate_era, _
  era, via, are_marked, mirrored, ttl, lifetime, at = unpack(layout('heartbeats rules'), arg)
  least_era, _, gate_era = gates.least_era(KEYS[step - 1], mirrored, clock.now)
  local is_open = least_era and (era == 0 or era == gate_era)
  while at <= #arg do
    local key, handle, generation
    key, handle, generation, at = unpack('>Bc0c16I2', arg, at)
    now = now + 1
    if not (is_open and record(key, handle, generation, arg, are_marked == 1 and at)) then
      missed[#missed + 1] = number
    end
    number, at = number + 1, at + are_marked * MARK_BYTES
  end
  replies[step - 1] = missed
end
return replies
