#!lua
-- Admits a device, refreshes its session, or refuses it, and leaves the pool within its limit.
--
-- ARGV   1 if it is plain, or DURABLE; applicant; rule at the limit; limit;
--        directory claim (0 for unknown); µs per rate token (0 for off); owner; size of the refusal's page;
--        then what a plain start lacks: the limit is a guess (BLIND if nothing backs it);
--        late (admitted during an outage); data;
--        holder that `end` is bound to (empty for any); handles to end;
--        its own TTL (s, 0 for none); its handle has a login's tag; ID to resume (zeros for none);
--        its wish for a playback token; the terms of terms.lua
-- reply  admitted (handle, generation, refreshed, limit, slots taken, it is overage, borrowed until);
--        those of refusals.lua;
--        ended (ending); rate_limited, too_many_tokens (µs to wait); not_home; not_yours; borrowed;
--        again (more is left to end)
local attributes = require('attributes')
local clock = require('clock')
local endings = require('endings')
local events = require('events')
local late = require('late')
local plain_start = require('plain_start')
local pools = require('pools')
local queue = require('queue')
local record = require('record')
local refusals = require('refusals')
local sessions = require('sessions')
local slots = require('slots')
local terms = require('terms')
local tokens = require('tokens')
local trail = require('trail')
local visitors = require('visitors')

local EVICT_OLDEST, REJECT = 1, 2
local NO_HANDLE = string.rep('\0', 16)
-- A device that was put out must not come back by reconnecting, or two would take turns for ever.
local FINAL = { [endings.EVICTED] = true, [endings.REPLACED] = true, [endings.REVOKED] = true,
  [endings.PLAN_CHANGE] = true, [endings.SHARED] = true, [endings.EVICTED_BY_RULE] = true }

-- The bucket is the time at which it will be full again.
local function wait_for_token(pool, interval)
  -- A later time than any start could leave is from before the clock was set back.
  local is_outdated = pool.bucket > pool.now + pools.BURST + clock.SECOND
  local full_at = (is_outdated and pool.now or math.max(pool.bucket, pool.now)) + interval
  local wait = full_at - pools.BURST - pool.now
  if wait <= 0 then
    pool.bucket = full_at
  end
  return wait
end

local function chosen_slots(pool, handles, holder)
  local chosen = {}
  for at = 1, #handles, 16 do
    local slot = slots.get(pool, string.sub(handles, at, at + 15))
    if slot and holder ~= '' and slot.holder ~= holder then
      return nil, 'not_yours'
    elseif slot and record.is_borrowed(slot, pool.now) then
      return nil, 'borrowed'
    end
    chosen[#chosen + 1] = slot
  end
  return chosen
end

-- Ends and returns the session of the same device, if any. With `must_free`, not if guests would keep its slot.
local function replace(pool, applicant, must_free)
  local slot = slots.with_fingerprint(pool, applicant.fingerprint)
  local session = slot and sessions.settle(pool, slot) and sessions.member(pool, slot, slot.handle)
  if not session or must_free and slot.members and #slot.members > 1 then
    return false
  end
  sessions.end_one(pool, slot, session, endings.REPLACED)
  return session
end

-- Ends slots until `room` are left: the first as `ending`, the others because the plan changed.
local function make_room(pool, room, order, spared, ending)
  for _ = 1, sessions.MOST do
    local victim = pool.count > room and slots.first_to_evict(pool, order, spared, sessions.MOST)
    if not victim then
      return true
    end
    sessions.end_slot(pool, victim, pool.count == room + 1 and ending or endings.PLAN_CHANGE)
  end
  return pool.count <= room
end

local function is_overage(session)
  return session.attributes and attributes.read(session.attributes)[attributes.OVERAGE]
end

local function admitted(pool, session, refreshed, limit, wish)
  if wish then
    tokens.note(pool, wish, session.handle)
  end
  local more = struct.pack('>BI7', is_overage(session) and 1 or 0, session.borrowed_until or 0)
  return pools.commit(pool, 'admitted', struct.pack(layout('admitted'), session.handle, session.generation,
    refreshed and 1 or 0, limit, pool.count) .. more)
end

-- The slot and session that the start resumes, if any. Else nil, nil and the ending of the ID that it named.
local function resumed(pool, id, applicant, own)
  local slot, session, ending
  if id.handle ~= NO_HANDLE then
    slot, session, ending = sessions.find(pool, id)
  end
  if slot and not terms.is_anothers(own, slot, applicant) then
    return slot, session
  elseif ending and FINAL[string.sub(ending, 1, 1)] then
    return nil, nil, ending
  end
  -- Replacing a borrowed seat would end the loan, while its certificate stays on the machine.
  local same = slots.with_fingerprint(pool, applicant.fingerprint)
  if same and record.is_borrowed(same, pool.now) then
    return same, same
  end
end

-- `values` are its attributes, if the policy keeps any.
local function resume(pool, slot, session, applicant, values, wish)
  sessions.hear(pool, slot, session, applicant.via)
  if wish then
    trail.retitle(pool, session.handle, pool.now, tokens.title(wish))
  end
  if values then
    values[attributes.TITLE] = wish and struct.pack(layout('judged_title'), pool.now, tokens.title(wish))
  end
  local packed = values and attributes.pack(values)
  local has_moved = slot == session and slot.fingerprint ~= applicant.fingerprint and slot.holder == applicant.holder
  local has_changed = packed and packed ~= slot.attributes
  if has_moved then
    slots.set_fingerprint(pool, slot, applicant.fingerprint)
    slot.device = applicant.device
  end
  if has_changed then
    record.set_attributes(slot, packed)
    slots.file_by_holder(pool, slot)
  end
  if has_moved or has_changed then
    sessions.change(pool, slot)
  end
end

local function add(pool, applicant, ttl_seconds, has_login, data)
  if ttl_seconds > 0 then
    record.set_ttl(applicant, ttl_seconds)
  end
  if has_login == 1 then
    record.set(applicant, record.LOGIN)
  end
  if data ~= '' then
    record.set(applicant, record.DATA)
    redis.call('HSET', pool.data, applicant.handle, data)
  end
  events.add(pool, events.STARTED, applicant.handle, slots.add(pool, applicant), events.limit_of(pool), data, '')
end

local BLIND, DURABLE = 2, 2

-- A replica that has just been promoted has the old primary's open gate. A durable start that it admitted would
-- crowd out one that the old primary has called safe.
local process
local function is_in_another_process(pool)
  if not process then
    local info = redis.pcall('INFO', 'server')
    process = type(info) == 'string' and string.match(info, 'run_id:(%x+)') or ''
  end
  return redis.call('HGET', pool.gate_key, 'process') ~= process
end

return pools.each({}, function(pool, arg, start)
  local applicant, after_applicant = record.applicant(arg, start + 1, pool.now)
  local rule, plan_limit, claim, interval, owner, page_size, guessed, is_late, data, holder, to_end,
    ttl_seconds, has_login, at = struct.unpack(layout('start'), arg, after_applicant)
  local id, after_id = sessions.id(arg, at)
  local wish, after_wish = tokens.wish(arg, after_id)
  local own = terms.read(arg, after_wish)

  if string.byte(arg, start) == DURABLE and is_in_another_process(pool) then
    return { 'unmaintained' }
  elseif claim == 0 and pool.count == 0 or claim > 0 and claim <= pool.moved then
    return { 'not_home' }
  elseif visitors.is_pool(pool) and not visitors.fits(pool, data, own.visitors_room) then
    return visitors.refusal()
  end
  pools.name_owner(pool, owner)
  local granted, is_guess = pools.limit(pool, plan_limit, guessed > 0)
  local shown, limit = terms.limits(own, granted)
  local order = rule == EVICT_OLDEST and 'started' or 'seen'
  if guessed == 0 then
    pool.limit = plan_limit + 1
  end
  local has_more_lapsed = sessions.expire(pool)
  -- Nobody loses a session to a limit that nothing backs.
  if is_guess and guessed == BLIND and pool.limit == 0 and rule ~= REJECT and limit > 0 then
    limit = math.max(limit, pool.count + 1)
  end

  -- The same start may arrive twice, and its session may have ended in between.
  local repeated = slots.get(pool, applicant.handle)
  local earlier = not repeated and endings.of(pool, applicant.handle)
  if repeated then
    return admitted(pool, repeated, false, shown)
  elseif earlier then
    return pools.commit(pool, 'ended', earlier)
  elseif is_late == 1 and late.is_revoked(pool, applicant) then
    endings.keep(pool, applicant.handle, endings.REVOKED)
    return pools.commit(pool, 'ended', endings.REVOKED)
  end

  -- A start that was admitted in an outage is past queueing.
  local has_queue = own.patience > 0 and is_late == 0
  -- Nobody is refused or put out for sessions or machines that are gone.
  if has_more_lapsed or has_queue and queue.drop_silent(pool, own.patience) then
    return pools.commit(pool, 'again')
  end
  local rank = has_queue and queue.rank(pool, applicant.fingerprint) or nil
  local bucket = pool.bucket
  local wait = interval > 0 and is_late == 0 and not rank and wait_for_token(pool, interval) or 0
  if wait > 0 then
    return pools.commit(pool, 'rate_limited', struct.pack('>I7', wait))
  end

  local slot, session, ending = resumed(pool, id, applicant, own)
  if ending then
    return pools.commit(pool, 'ended', ending)
  end
  local chosen, objection = chosen_slots(pool, to_end, holder)
  if objection then
    return pools.commit(pool, objection)
  end
  wait = wish and is_late == 0 and limit > 0 and tokens.wait(pool, wish, (session or applicant).handle, limit)
  if wait then
    return pools.commit(pool, 'too_many_tokens', struct.pack('>I7', wait))
  end
  local borrowed = pool.count >= limit and slots.count_borrowed(pool) or 0
  -- A pool far over its limit shrinks in steps of their own. The last one does all the rest, and pays the token.
  if not is_guess and pool.count - math.max(limit, borrowed) >= sessions.MOST then
    local spared = slot or slots.with_fingerprint(pool, applicant.fingerprint)
    make_room(pool, pool.count - sessions.MOST + 1, order, spared and spared.handle, endings.PLAN_CHANGE)
    pool.bucket = bucket
    return pools.commit(pool, 'again')
  end

  local asked = { applicant = applicant, is_late = is_late == 1, limit = shown, page_size = page_size }
  local evicted, before = endings.EVICTED .. applicant.device, pool.count
  local values = own.has_attributes and terms.attributes(own, slot) or nil
  if values and limit > 0 then
    record.set_attributes(applicant, attributes.pack(values))
    local in_the_way, broken = terms.judge(pool, own, applicant, values, slot, chosen, order)
    if broken and (rule == REJECT or not in_the_way) then
      return refusals.by_rule(pool, asked, broken)
    end
    for _, other in ipairs(in_the_way) do
      sessions.end_slot(pool, other.slot, endings.by_rule(other.rule, applicant.device))
    end
  end
  for _, other in ipairs(chosen) do
    if not slot or other.handle ~= slot.handle then
      sessions.end_slot(pool, other, evicted)
    end
  end

  if slot and (limit > 0 or record.is_borrowed(slot, pool.now)) then
    resume(pool, slot, session, applicant, values, wish)
    local done = is_guess or make_room(pool, limit, order, slot.handle, endings.PLAN_CHANGE)
    return done and admitted(pool, session, true, shown, wish) or pools.commit(pool, 'again')
  end

  -- A device that frees a slot may take it, whatever the rule. The other free ones are for those before it in line.
  local ahead = rank or has_queue and queue.length(pool) or 0
  local refreshed = replace(pool, applicant, rule == REJECT and pool.count == before and before >= limit)
  local freed = pool.count < before
  local refused = limit == 0 or not freed and (rule == REJECT and pool.count + ahead or borrowed) >= limit
  local room = refused and limit or limit - 1
  if is_guess then
    room = math.max(room, pool.count - ((refused or freed) and 0 or 1))
  end
  if not make_room(pool, room, order, nil, (refused or freed) and endings.PLAN_CHANGE or evicted) then
    return pools.commit(pool, 'again')
  elseif refused and has_queue and limit > 0 then
    return refusals.in_queue(pool, asked, own, ahead, rank ~= nil)
  elseif refused then
    return refusals.plain(pool, asked)
  end

  if rank then
    queue.leave(pool, applicant.fingerprint)
  end
  if own.overage > 0 then
    local is_beyond = pool.count >= shown and (not refreshed or is_overage(refreshed))
    values[attributes.LIMIT], values[attributes.OVERAGE] = tostring(shown), is_beyond and '1' or nil
    record.set_attributes(applicant, attributes.pack(values))
  end
  add(pool, applicant, ttl_seconds, has_login, data)
  return admitted(pool, applicant, refreshed, shown, wish)
end, plain_start)
