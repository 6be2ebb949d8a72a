-- The short way to a session that is plainly live, which builds none of its pool's tables. Where it gives nil it has
-- changed nothing, and the general way has the last word.
local clock = require('clock')

local pack, unpack = struct.pack, struct.unpack

-- The TTL of a session that has its own or is borrowed, and the end of its loan. record.lua has the layout.
local function ttl_and_loan(packed, flags, ttl)
  local last, borrowed_until = #packed, 0
  if has_flag(flags, Flag.Borrowed) then
    borrowed_until, last = unpack(layout('borrowed'), packed, last - 6), last - 7
  end
  if has_flag(flags, Flag.OwnTtl) then
    local seconds = unpack(layout('own_ttl'), packed, last - 3)
    ttl = seconds * clock.SECOND
  end
  return ttl, borrowed_until
end

-- `stored` has the pool's field `m` and the session's record. `asked` has the least era, the policy's TTL and lifetime,
-- and, if the session has been heard, the tag of the region that it came through.
-- Gives the record as it is to be stored, its flags and its revision.
return function(key, handle, own_generation, stored, asked, now)
  local packed, ttl, lifetime = stored[2], asked.ttl, asked.lifetime
  if not packed then
    return nil
  end
  local era, large = unpack(layout('pool:large'), stored[1])
  local seen, started, generation, revision, flags, _, rest = unpack(layout('record:via'), packed)
  local own_ttl, borrowed_until = ttl, 0
  if has_flag(flags, Flag.OwnTtl) or has_flag(flags, Flag.Borrowed) then
    own_ttl, borrowed_until = ttl_and_loan(packed, flags, ttl)
  end
  local has_lapsed = (seen + own_ttl <= now or lifetime > 0 and started + lifetime <= now) and borrowed_until <= now
  if era < asked.least_era or generation ~= own_generation or has_flag(flags, Flag.Group) or has_lapsed then
    return nil
  elseif not asked.via then
    return packed, flags, revision
  end
  -- The order is that of slots.lua. A key whose slot has moved to another shard is refused.
  local place = large == 1 and math.max(now + own_ttl, borrowed_until) - ttl
  if place and type(redis.pcall('ZADD', key .. 'o', place, handle)) ~= 'number' then
    return nil
  end
  packed = pack(layout('record:via rest'), now, started, generation, revision, flags, asked.via, packed:sub(rest))
  return packed, flags, revision
end
