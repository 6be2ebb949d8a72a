#!lua flags=allow-oom,allow-cross-slot-keys
-- Records the heartbeats of plainly live sessions. Anything else is left to touch.lua.
--
-- The pools' keys are not in KEYS, so that on a Cluster one call can take all of a shard's partitions.
--
-- KEYS   a gate
-- ARGV   the era that the gate must be in (0 for any), tag of the region they came through (0 for none),
--        mirrored, TTL (µs), lifetime (µs), then for each heartbeat: the pool's key, handle, generation
-- reply  the heartbeats that need a closer look, numbered from 0
local clock = require('clock')
local gates = require('gates')

local call, try, pack, unpack = redis.call, redis.pcall, struct.pack, struct.unpack
local GROUP, OWN_TTL = 2, 16

-- Each heartbeat gets an instant of its own, which keeps them in order.
local now, replies = clock.now, {}
local via, ttl, lifetime, least_era

local function record(key, handle, own_generation)
  -- A key whose slot has moved to another shard is refused.
  local stored = try('HMGET', key, 'm', handle)
  local packed = stored[2]
  if not packed then
    return false
  end
  local era, large = unpack(layout('pool:large'), stored[1])
  local seen, started, generation, revision, flags, _, rest = unpack(layout('record:via'), packed)
  if era < least_era or generation ~= own_generation or flags % 4 >= GROUP or flags >= OWN_TTL
    or seen + ttl <= now or lifetime > 0 and started + lifetime <= now then
    return false
  end
  call('HSET', key, handle,
    pack(layout('record:via rest'), now, started, generation, revision, flags, via, packed:sub(rest)))
  if large == 1 then
    call('ZADD', key .. 'o', now, handle)
  end
  return true
end

for step = 2, #ARGV do
  local arg, missed, number = ARGV[step], {}, 0
  local era, mirrored, at, gate_era, _
  era, via, mirrored, ttl, lifetime, at = unpack(layout('heartbeats rules'), arg)
  least_era, _, gate_era = gates.least_era(KEYS[step - 1], mirrored, clock.now)
  local is_open = least_era and (era == 0 or era == gate_era)
  while at <= #arg do
    local key, handle, generation
    key, handle, generation, at = unpack('>Bc0c16I2', arg, at)
    now = now + 1
    if not (is_open and record(key, handle, generation)) then
      missed[#missed + 1] = number
    end
    number = number + 1
  end
  replies[step - 1] = missed
end
return replies
