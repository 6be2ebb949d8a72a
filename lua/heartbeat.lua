#!lua flags=allow-oom
-- Records the heartbeats of plainly live sessions. Anything else is left to touch.lua.
--
-- KEYS   a gate, then for each heartbeat: pool, order
-- ARGV   the era that the gate must be in (0 for any), tag of the region they came through (0 for none),
--        mirrored, TTL (µs), lifetime (µs), then for each heartbeat: handle, generation
-- reply  the heartbeats that need a closer look, numbered from 0
local clock = require('clock')
local gates = require('gates')

local keys, call, pack, unpack = KEYS, redis.call, struct.pack, struct.unpack
local GROUP = 2

-- Each heartbeat gets an instant of its own, which keeps them in order.
local now, last_key, replies = clock.now, 0, {}

local function record(handle, generation, via, ttl, lifetime, least_era)
  local key = keys[last_key - 1]
  local stored = call('HMGET', key, 'm', handle)
  local packed = stored[2]
  if not packed then
    return false
  end
  local era, large = unpack('>I4B', stored[1])
  local seen, started, current, revision, flags, _, rest = unpack('>I7I7I2I3BB', packed)
  if era < least_era or current ~= generation or flags % 4 >= GROUP
    or seen + ttl <= now or lifetime > 0 and started + lifetime <= now then
    return false
  end
  call('HSET', key, handle, pack('>I7I7I2I3BBc0', now, started, current, revision, flags, via, packed:sub(rest)))
  return large == 0 or call('ZADD', keys[last_key], now, handle)
end

for step = 2, #ARGV do
  local arg, missed = ARGV[step], {}
  local era, via, mirrored, ttl, lifetime, first = unpack('>I4BBI7I7', arg)
  last_key = last_key + 1
  local least_era, _, gate_era = gates.least_era(keys[last_key], mirrored, clock.now)
  local is_open = least_era and (era == 0 or era == gate_era)
  for at = first, #arg, 18 do
    local handle, generation = unpack('>c16I2', arg, at)
    now, last_key = now + 1, last_key + 2
    if not (is_open and record(handle, generation, via, ttl, lifetime, least_era)) then
      missed[#missed + 1] = (at - first) / 18
    end
  end
  replies[step - 1] = missed
end
return replies
