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

local call, try, pack, unpack = redis.call, redis.pcall, struct.pack, struct.unpack
local MARK_BYTES = 23

-- Each heartbeat gets an instant of its own, which keeps them in order.
local now, replies = clock.now, {}
local via, ttl, lifetime, least_era

-- The TTL of a session that has its own or is borrowed, and the end of its loan. lib/record.lua has the layout.
local function ttl_and_loan(packed, flags)
  local last, own_ttl, borrowed_until = #packed, ttl, 0
  if has_flag(flags, Flag.Borrowed) then
    borrowed_until, last = unpack(layout('borrowed'), packed, last - 6), last - 7
  end
  if has_flag(flags, Flag.OwnTtl) then
    local seconds = unpack(layout('own_ttl'), packed, last - 3)
    own_ttl = seconds * clock.SECOND
  end
  return own_ttl, borrowed_until
end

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
  local own_ttl, borrowed_until = ttl, 0
  if has_flag(flags, Flag.OwnTtl) or has_flag(flags, Flag.Borrowed) then
    own_ttl, borrowed_until = ttl_and_loan(packed, flags)
  end
  local has_lapsed = (seen + own_ttl <= now or lifetime > 0 and started + lifetime <= now) and borrowed_until <= now
  if era < least_era or generation ~= own_generation or has_flag(flags, Flag.Group) or has_lapsed then
    return false
  end
  packed = pack(layout('record:via rest'), now, started, generation, revision, flags, via, packed:sub(rest))
  -- The order is that of lib/slots.lua.
  local place = large == 1 and math.max(now + own_ttl, borrowed_until) - ttl
  if place and type(try('ZADD', key .. 'o', place, handle)) ~= 'number' then
    return false
  end
  if not mark_at then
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
  local era, are_marked, mirrored, at, gate_era, _
  era, via, are_marked, mirrored, ttl, lifetime, at = unpack(layout('heartbeats retention'), arg)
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
