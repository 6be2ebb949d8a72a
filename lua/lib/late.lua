-- A start that was admitted during an outage reaches its pool late, perhaps after a revocation that
-- was meant for it too. So a pool's last revocations are kept among the endings, newest first.
local endings = require('endings')

local late = {}

-- the one handle, the handle to spare, minted up to (µs), digest of the holder
local REVOCATION, SIZE, MOST = '>c16c16I7c8', 47, 32
local ALL = string.rep('\0', 16)

local function digest(holder)
  return string.sub(redis.sha1hex(holder), 1, 8)
end

local function revocations(pool)
  return endings.of(pool, pool.name .. 'r') or ''
end

function late.minted_at(handle)
  return struct.unpack('>I6', handle) * 1000
end

function late.note_revocation(pool, handle, spared, up_to, holder)
  local newest = struct.pack(REVOCATION, handle, spared, math.min(up_to, pool.now), digest(holder))
  endings.keep(pool, pool.name .. 'r', newest .. string.sub(revocations(pool), 1, SIZE * (MOST - 1)))
end

function late.is_revoked(pool, applicant)
  local kept, own = revocations(pool), applicant.handle
  for at = 1, #kept, SIZE do
    local handle, spared, up_to, holder = struct.unpack(REVOCATION, kept, at)
    local is_meant = handle == own or handle == ALL and spared ~= own and late.minted_at(own) <= up_to
    if is_meant and (holder == digest('') or holder == digest(applicant.holder)) then
      return true
    end
  end
  return false
end

return late
