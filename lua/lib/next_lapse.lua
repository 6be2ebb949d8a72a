-- When the first session of a small pool lapses, unless it is heard again. Nil for a pool that only sweep.lua can
-- judge: one that is empty, large, void or waiting for the mirror, or that has a group, a TTL of its own or a
-- borrowed seat.
local clock = require('clock')
local gates = require('gates')

local call, unpack = redis.call, struct.unpack
local latest = clock.now + gates.LONGEST_WAIT

return function(key, least_era, ttl, lifetime)
  -- A key that has moved to another shard is refused.
  local meta = redis.pcall('HGET', key, 'm')
  if type(meta) ~= 'string' then
    return nil
  end
  local era, large, count = unpack(layout('pool:count'), meta)
  if era < least_era or large == 1 or count == 0 then
    return nil
  end
  local fields, lapse = call('HGETALL', key), latest
  for i = 1, #fields, 2 do
    if #fields[i] == 16 then
      local seen, started, _, _, flags = unpack(layout('record:flags'), fields[i + 1])
      if has_flag(flags, Flag.Group) or has_flag(flags, Flag.OwnTtl) or has_flag(flags, Flag.Borrowed) then
        return nil
      end
      lapse = math.min(lapse, seen + ttl, lifetime > 0 and started + lifetime or lapse)
    end
  end
  return lapse
end
