-- All that the short ways need of a gate: whether it is plainly open. gates.lua has the rest.
local clock = require('clock')

local FORMAT, OPEN = 1, 1
-- Maintenance runs four times a second, so a longer silence means that heartbeats may have been lost.
local GAP = 2000000

local now, as_stored = clock.now, {}

-- Nil when nothing may be decided; else the era from which a pool is neither void nor waiting for the mirror, the
-- epoch, and the gate's own era.
local function least_era(key, mirrored)
  local packed = as_stored[key] or redis.call('HGET', key, 'gate')
  if packed then
    as_stored[key] = packed
    local format, state, loading, epoch, base, era, deadline, maintained =
      struct.unpack(layout('gate:maintained'), packed)
    local is_maintained = maintained <= now and now - maintained <= GAP
    if format == FORMAT and state == OPEN and now <= deadline and is_maintained then
      return loading == 1 and mirrored == 1 and era or base, epoch, era
    end
  end
end

return { FORMAT = FORMAT, OPEN = OPEN, GAP = GAP, least_era = least_era }
