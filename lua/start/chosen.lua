-- The sessions that a start names in `end`.
local pools = require('pools')
local record = require('record')
local sessions = require('sessions')
local slots = require('slots')

local chosen = {}

function chosen.find(pool, start)
  local found = {}
  for at = 1, #start.to_end, 16 do
    local slot = slots.get(pool, string.sub(start.to_end, at, at + 15))
    if slot and start.holder ~= '' and slot.holder ~= start.holder then
      return pools.commit(pool, 'not_yours')
    elseif slot and record.is_borrowed(slot, pool.now) then
      return pools.commit(pool, 'borrowed')
    end
    found[#found + 1] = slot
  end
  start.chosen = found
end

function chosen.end_all(pool, start)
  for _, other in ipairs(start.chosen) do
    if not start.slot or other.handle ~= start.slot.handle then
      sessions.end_slot(pool, other, Reason.Evicted .. start.applicant.device)
    end
  end
end

return chosen
