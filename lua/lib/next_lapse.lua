-- When the first session of a small pool lapses, unless it is heard again. Nil for a pool that only sweep.lua can
-- judge: one that is empty, large, void or waiting for the mirror, or that has a group, a TTL of its own or a
-- borrowed seat.
local clock = require('clock')
local gates = require('gates')

local try, unpack = redis.pcall, struct.unpack
local latest = clock.now + gates.LONGEST_WAIT
-- More than a small pool has.
local MOST_FIELDS = 48
local most_text = tostring(MOST_FIELDS)

return function(key, least_era, ttl, lifetime)
  -- This reads all of a small pool in one command, and little of a large one. A key on another shard is refused,
  -- and so may the command be, by a narrow ACL.
  local fields, lapse, is_plain = try('HRANDFIELD', key, most_text, 'WITHVALUES'), latest, false
  for i = 1, #fields, 2 do
    local name = fields[i]
    if #name == 16 then
      local seen, started, _, _, flags = unpack(layout('record:flags'), fields[i + 1])
      if has_flag(flags, Flag.Group) or has_flag(flags, Flag.OwnTtl) or has_flag(flags, Flag.Borrowed) then
        return nil
      end
      lapse = math.min(lapse, seen + ttl, lifetime > 0 and started + lifetime or lapse)
    elseif name == 'm' then
      local era, large, count = unpack(layout('pool:count'), fields[i + 1])
      is_plain = era >= least_era and large == 0 and count > 0
    end
  end
  return is_plain and #fields < 2 * MOST_FIELDS and lapse or nil
end
