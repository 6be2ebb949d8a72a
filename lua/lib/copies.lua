-- Copies of a start with one Idempotency-Key, which may have come through different nodes. Their handles differ in
-- the time, and have the same tail: see `Handle` in src/model/names.rs.
--
-- A session that ends young leaves its handle among the endings, under that tail. The mirror's ending brings that back.
local clock = require('clock')

local copies = {}

local YOUNG = 300 * clock.SECOND

-- The same for all copies, or nil if the start had no key.
function copies.name(handle)
  return string.byte(handle, 7) >= 128 and string.sub(handle, 7) or nil
end

-- What has expired or was withdrawn may be started again.
function copies.note_ending(endings_key, handle, ending)
  local name = ending ~= Reason.Expired and copies.name(handle)
  if name and clock.now - struct.unpack('>I6', handle) * 1000 < YOUNG then
    redis.call('HSET', endings_key, name, handle)
  end
end

return copies
