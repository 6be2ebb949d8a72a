#!lua flags=allow-oom
-- Records the heartbeats of plainly live sessions. Anything else is left to touch.lua.
--
-- KEYS   gate, pool, order
-- ARGV   handle, generation, tag of the region it came through (0 for none), mirrored, TTL (µs), lifetime (µs)
-- reply  1 recorded; 0 look closer
local clock = require('clock')
local each = require('each')
local gates = require('gates')

local now = clock.now
local GROUP = 2

return each(3, function(first, arg, item)
  local gate, key = gates.read(KEYS[first + 1]), KEYS[first + 2]
  if gates.refusal(gate, now) then
    return 0
  end
  local handle, generation, via, mirrored, ttl, lifetime = struct.unpack('>c16I2BBI7I7', arg)
  local stored = redis.call('HMGET', key, 'm', handle)
  local meta, packed = stored[1], stored[2]
  if not packed then
    return 0
  end
  local era, large = struct.unpack('>I4B', meta)
  local seen, started, current, revision, flags, _, rest = struct.unpack('>I7I7I2I3BB', packed)
  if era < (gate.loading and mirrored == 1 and gate.era or gate.base) or current ~= generation or flags % 4 >= GROUP
    or seen + ttl <= now or lifetime > 0 and started + lifetime <= now then
    return 0
  end
  redis.call('HSET', key, handle,
    struct.pack('>I7I7I2I3BB', now + item, started, current, revision, flags, via) .. string.sub(packed, rest))
  if large == 1 then
    redis.call('ZADD', KEYS[first + 3], now + item, handle)
  end
  return 1
end)
