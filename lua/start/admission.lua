-- Makes a start's session, and says yes.
local endings = require('endings')
local events = require('events')
local late = require('late')
local limits = require('start.limits')
local pools = require('pools')
local record = require('record')
local slots = require('slots')
local tokens = require('tokens')

local admission = {}

local function reply(pool, start, session, is_refreshed)
  local is_overage = limits.is_overage(session) and 1 or 0
  return pools.commit(pool, 'admitted', struct.pack(layout('admitted admitted_start'), session.handle,
    session.generation, is_refreshed and 1 or 0, start.shown, pool.count, is_overage, session.borrowed_until or 0))
end

function admission.confirm(pool, start, session, is_refreshed)
  if start.wish then
    tokens.note(pool, start.wish, session.handle)
  end
  return reply(pool, start, session, is_refreshed)
end

-- The same start may arrive twice, and its session may have ended in between.
function admission.answer_repeat(pool, start)
  local handle = start.applicant.handle
  local repeated = slots.get(pool, handle)
  if repeated then
    return reply(pool, start, repeated, false)
  end
  local earlier = endings.of(pool, handle)
  if earlier then
    return pools.commit(pool, 'ended', earlier)
  elseif start.is_late and late.is_revoked(pool, start.applicant) then
    endings.keep(pool, handle, Reason.Revoked)
    return pools.commit(pool, 'ended', Reason.Revoked)
  end
end

function admission.add(pool, start)
  local session = start.applicant
  if start.ttl_seconds > 0 then
    record.set_ttl(session, start.ttl_seconds)
  end
  if start.has_login then
    record.set(session, Flag.Login)
  end
  if start.data ~= '' then
    record.set(session, Flag.Data)
    redis.call('HSET', pool.data, session.handle, start.data)
  end
  events.add(pool, Event.Started, session.handle, slots.add(pool, session), events.limit_of(pool), start.data, '')
  return admission.confirm(pool, start, session, start.replaced)
end

return admission
