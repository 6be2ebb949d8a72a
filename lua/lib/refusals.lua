-- The ways in which a start is turned down. Each commits its step.
--
-- `asked` has the start's `applicant`, whether it `is_late`, the `limit` to show, and the listing's `page_size`.
-- reply  limit_reached (listing); rule_broken (its name, listing); queued (position, seconds to wait, listing)
local endings = require('endings')
local events = require('events')
local listing = require('listing')
local pools = require('pools')
local queue = require('queue')
local record = require('record')
local terms = require('terms')

local refusals = {}

-- Those this near the front ask often, so that a freed seat is not left empty for long.
local FRONT, FRONT_SECONDS = 16, 2

local function note(pool, asked, rule)
  local applicant = asked.applicant
  -- Otherwise a copy of this start that arrives later could be admitted, and replace the device's next session.
  local ending = rule and endings.by_rule(rule, '') or endings.EVICTED
  endings.keep(pool, applicant.handle, asked.is_late and ending or endings.EXPIRED)
  events.add(pool, events.REFUSED, applicant.handle, record.pack(applicant), '', rule or '', '')
end

local function holders(pool, asked)
  return listing(pool, asked.limit, 0, asked.page_size)
end

function refusals.plain(pool, asked)
  note(pool, asked)
  return pools.commit(pool, 'limit_reached', holders(pool, asked))
end

-- No free seat would help it, so none is kept for it.
function refusals.by_rule(pool, asked, rule)
  note(pool, asked, rule)
  queue.leave(pool, asked.applicant.fingerprint)
  return pools.commit(pool, 'rule_broken', struct.pack('Bc0', #rule, rule) .. holders(pool, asked))
end

-- Under a policy with a queue. `ahead` machines wait before this one.
function refusals.in_queue(pool, asked, own, ahead, is_in_line)
  local fingerprint = asked.applicant.fingerprint
  if is_in_line and own.waits == terms.LEAVE then
    queue.leave(pool, fingerprint)
    return pools.commit(pool, 'limit_reached', holders(pool, asked))
  elseif is_in_line then
    queue.keep_place(pool, fingerprint, own.patience)
  elseif own.waits == terms.JOIN and ahead < own.longest_line then
    note(pool, asked)
    queue.join(pool, fingerprint, own.patience)
  else
    return refusals.plain(pool, asked)
  end
  local seconds = math.max(math.floor(own.patience / 3), 1)
  local place = struct.pack('>I3I3', ahead + 1, ahead < FRONT and math.min(seconds, FRONT_SECONDS) or seconds)
  -- It asks again and again, so it is not told who holds the seats.
  return pools.commit(pool, 'queued', place .. listing(pool, asked.limit, 0, 0))
end

return refusals
