-- A start under a policy with a queue.
local pools = require('pools')

local waiting = {}

function waiting.find_place(pool, start)
  if not start.has_queue then
    return nil
  end
  local queue = require('queue')
  -- Nobody is refused for machines that are gone.
  if queue.drop_silent(pool, start.patience) then
    return pools.commit(pool, 'again')
  end
  start.rank = queue.rank(pool, start.applicant.fingerprint)
end

-- How many of the free slots are kept for others.
function waiting.ahead(pool, start)
  return start.rank or start.has_queue and require('queue').length(pool) or 0
end

function waiting.leave(pool, start)
  if start.rank then
    require('queue').leave(pool, start.applicant.fingerprint)
  end
end

return waiting
