-- An operation that is to act once leaves the ending of a session that never was, which the mirror keeps for the next
-- server.
local endings = require('endings')
local events = require('events')

local receipts = {}

local function name_of(pool, number)
  return number .. string.sub(pool.name, 1, 8)
end

-- `number` is empty for an operation that has none.
function receipts.has(pool, number)
  return number ~= '' and endings.of(pool, name_of(pool, number))
end

function receipts.leave(pool, number)
  if number ~= '' then
    endings.keep(pool, name_of(pool, number), Reason.Expired)
    events.add(pool, Event.Closed, name_of(pool, number), '', Reason.Expired, '', '')
  end
end

return receipts
