#!lua flags=allow-oom
-- Records the heartbeats of plainly live sessions. Anything else is left to touch.lua.
--
-- KEYS   gate, pool, order
-- ARGV   handle, generation, tag of the region it came through (0 for none), mirrored, TTL (µs), lifetime (µs)
-- reply  1 recorded; 0 look closer
local clock = require('clock')
local each = require('each')
local gates = require('gates')

local now, keys, call, pack, unpack = clock.now, KEYS, redis.call, struct.pack, struct.unpack
local GROUP = 2

return each(3, function(first, arg, item)
  local handle, generation, via, mirrored, ttl, lifetime = unpack('>c16I2BBI7I7', arg)
  local key, least_era = keys[first + 2], gates.least_era(keys[first + 1], mirrored, now)
  local stored = least_era and call('HMGET', key, 'm', handle)
  local packed = stored and stored[2]
  if not packed then
    return 0
  end
  local era, large = unpack('>I4B', stored[1])
  local seen, started, current, revision, flags, _, rest = unpack('>I7I7I2I3BB', packed)
  if era < least_era or current ~= generation or flags % 4 >= GROUP
    or seen + ttl <= now or lifetime > 0 and started + lifetime <= now then
    return 0
  end
  call('HSET', key, handle, pack('>I7I7I2I3BBc0', now + item, started, current, revision, flags, via, packed:sub(rest)))
  if large == 1 then
    call('ZADD', keys[first + 3], now + item, handle)
  end
  return 1
end)
