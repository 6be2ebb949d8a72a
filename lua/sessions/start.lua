#!lua
-- Admits a device, refreshes its session, or refuses it, and leaves the pool within its limit.
--
-- ARGV   it is plain; applicant; rule at the limit; limit; it may have been sent before;
--        directory claim (0 for unknown); µs per rate token (0 for off); owner; size of the refusal's page;
--        then what a plain start lacks: the limit is a guess; late (admitted during an outage); data;
--        holder that `end` is bound to (empty for any); handles to end;
--        its own TTL (s, 0 for none); its handle has a login's tag; ID to resume (zeros for none);
--        its wish for a playback token; the policy's rules, its attributes, a resumed session keeps the others
-- reply  admitted (handle, generation, refreshed, limit, slots taken); limit_reached (listing);
--        rule_broken (its name, listing);
--        ended (ending); rate_limited, too_many_tokens (µs to wait); not_home; not_yours;
--        again (more is left to end)
local endings = require('endings')
local events = require('events')
local late = require('late')
local listing = require('listing')
local plain_start = require('plain_start')
local pools = require('pools')
local record = require('record')
local rules = require('rules')
local sessions = require('sessions')
local slots = require('slots')
local tokens = require('tokens')
local trail = require('trail')

local EVICT_OLDEST, REJECT = 1, 2
local NO_HANDLE = string.rep('\0', 16)
-- A device that was put out must not come back by reconnecting, or two would take turns for ever.
local FINAL = { [endings.EVICTED] = true, [endings.REPLACED] = true, [endings.REVOKED] = true,
  [endings.PLAN_CHANGE] = true, [endings.SHARED] = true, [endings.EVICTED_BY_RULE] = true }

-- The bucket is the time at which it will be full again.
local function wait_for_token(pool, interval)
  local full_at = math.max(pool.bucket, pool.now) + interval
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
      return nil
    end
    chosen[#chosen + 1] = slot
  end
  return chosen
end

-- Ends the session of the same device, if there is one. With `must_free`, not if guests would keep its slot.
local function replace(pool, applicant, must_free)
  local slot = slots.with_fingerprint(pool, applicant.fingerprint)
  local session = slot and sessions.settle(pool, slot) and sessions.member(pool, slot, slot.handle)
  if not session or must_free and slot.members and #slot.members > 1 then
    return false
  end
  sessions.end_one(pool, slot, session, endings.REPLACED)
  return true
end

-- Ends slots until `room` are left: the first as `ending`, the others because the plan changed.
local function make_room(pool, room, order, spared, ending)
  for _ = 1, sessions.MOST do
    local victim = pool.count > room and slots.first(pool, order, spared)
    if not victim then
      return true
    end
    sessions.end_slot(pool, victim, pool.count == room + 1 and ending or endings.PLAN_CHANGE)
  end
  return pool.count <= room
end

-- The slots that would stay beside a device, next to be evicted first. `own` is the one that it resumes.
local function neighbours(pool, applicant, own, chosen, order)
  local leaves, found = {}, {}
  for _, slot in ipairs(chosen) do
    leaves[slot.handle] = true
  end
  local same = not own and slots.with_fingerprint(pool, applicant.fingerprint)
  if own or same and #(sessions.members(pool, same) or { same }) == 1 then
    leaves[(own or same).handle] = true
  end
  for _, slot in ipairs(slots.range(pool, order, 0, slots.FOREVER, rules.MOST_SLOTS + sessions.MOST)) do
    found[#found + 1] = not leaves[slot.handle] and slot or nil
  end
  return found
end

local function by_rule(name, device)
  return endings.EVICTED_BY_RULE .. struct.pack('Bc0', #name, name) .. device
end

-- `broken` is the name of a rule, or nil when the pool is full.
local function refuse(pool, applicant, is_late, broken, listed)
  if is_late == 1 then
    endings.keep(pool, applicant.handle, broken and by_rule(broken, '') or endings.EVICTED)
  end
  events.add(pool, events.REFUSED, applicant.handle, record.pack(applicant), '', broken or '', '')
  if broken then
    return pools.commit(pool, 'rule_broken', struct.pack('Bc0', #broken, broken) .. listed)
  end
  return pools.commit(pool, 'limit_reached', listed)
end

local function admitted(pool, session, refreshed, limit, wish)
  if wish then
    tokens.note(pool, wish, session.handle)
  end
  return pools.commit(pool, 'admitted',
    struct.pack(layout('admitted'), session.handle, session.generation, refreshed and 1 or 0, limit, pool.count))
end

local function resume(pool, slot, session, applicant)
  sessions.hear(pool, slot, session, applicant.via)
  local has_moved = slot == session and slot.fingerprint ~= applicant.fingerprint and slot.holder == applicant.holder
  local has_changed = applicant.attributes and applicant.attributes ~= slot.attributes
  if has_moved then
    slots.set_fingerprint(pool, slot, applicant.fingerprint)
    slot.device = applicant.device
  end
  if has_changed then
    record.set_attributes(slot, applicant.attributes)
  end
  if has_moved or has_changed then
    sessions.change(pool, slot)
  end
end

return pools.each({}, function(pool, arg, start)
  local applicant, after_applicant = record.applicant(arg, start + 1, pool.now)
  local rule, plan_limit, resent, claim, interval, owner, page_size, guessed, is_late, data, holder, to_end,
    ttl_seconds, has_login, at = struct.unpack(layout('start'), arg, after_applicant)
  local id, after_id = sessions.id(arg, at)
  local wish, after_wish = tokens.wish(arg, after_id)
  local packed_rules, attributes, keeps_attributes = struct.unpack(layout('start_rules'), arg, after_wish)

  if claim == 0 and pool.count == 0 or claim > 0 and claim <= pool.moved then
    return { 'not_home' }
  end
  pools.name_owner(pool, owner)
  local limit, is_guess = pools.limit(pool, plan_limit, guessed == 1)
  if packed_rules ~= '' then
    limit = math.min(limit, rules.MOST_SLOTS)
  end
  local order = rule == EVICT_OLDEST and 'started' or 'seen'
  if guessed == 0 then
    pool.limit = plan_limit + 1
  end
  sessions.expire(pool)

  -- The same start may arrive twice, and its session may have ended in between.
  local repeated = resent == 1 and slots.get(pool, applicant.handle)
  local earlier = resent == 1 and not repeated and endings.of(pool, applicant.handle)
  if repeated then
    return admitted(pool, repeated, false, limit)
  elseif earlier then
    return pools.commit(pool, 'ended', earlier)
  elseif is_late == 1 and late.is_revoked(pool, applicant) then
    endings.keep(pool, applicant.handle, endings.REVOKED)
    return pools.commit(pool, 'ended', endings.REVOKED)
  end

  local bucket = pool.bucket
  local wait = interval > 0 and is_late == 0 and wait_for_token(pool, interval) or 0
  if wait > 0 then
    return pools.commit(pool, 'rate_limited', struct.pack('>I7', wait))
  end

  local slot, session, ending
  if id.handle ~= NO_HANDLE then
    slot, session, ending = sessions.find(pool, id)
    if ending and FINAL[string.sub(ending, 1, 1)] then
      return pools.commit(pool, 'ended', ending)
    end
  end
  local chosen = chosen_slots(pool, to_end, holder)
  if not chosen then
    return pools.commit(pool, 'not_yours')
  end
  wait = wish and is_late == 0 and limit > 0 and tokens.wait(pool, wish, (session or applicant).handle, limit)
  if wait then
    return pools.commit(pool, 'too_many_tokens', struct.pack('>I7', wait))
  end
  -- A pool far over its limit shrinks in steps of their own. The last one does all the rest, and pays the token.
  if not is_guess and pool.count - limit >= sessions.MOST then
    local own = slot or slots.with_fingerprint(pool, applicant.fingerprint)
    make_room(pool, pool.count - sessions.MOST + 1, order, own and own.handle, endings.PLAN_CHANGE)
    pool.bucket = bucket
    return pools.commit(pool, 'again')
  end
  local evicted, before = endings.EVICTED .. applicant.device, pool.count
  if packed_rules ~= '' and limit > 0 then
    local kept = keeps_attributes == 1 and slot and slot.attributes
    local title = slot and wish and tokens.title(wish)
    record.set_attributes(applicant, rules.merged(kept or '', attributes, pool.now, title))
    local others = neighbours(pool, applicant, slot, chosen, order)
    local in_the_way, broken = rules.judge(packed_rules, applicant.attributes, others)
    if broken and (rule == REJECT or not in_the_way) then
      return refuse(pool, applicant, is_late, broken, listing(pool, limit, 0, page_size))
    end
    for _, other in ipairs(in_the_way) do
      sessions.end_slot(pool, other.slot, by_rule(other.rule, applicant.device))
    end
  end
  for _, other in ipairs(chosen) do
    if not slot or other.handle ~= slot.handle then
      sessions.end_slot(pool, other, evicted)
    end
  end

  if slot and limit > 0 then
    resume(pool, slot, session, applicant)
    if wish then
      trail.retitle(pool, session.handle, pool.now, tokens.title(wish))
    end
    local done = is_guess or make_room(pool, limit, order, slot.handle, endings.PLAN_CHANGE)
    return done and admitted(pool, session, true, limit, wish) or pools.commit(pool, 'again')
  end

  -- A device that frees a slot may take it, whatever the rule.
  local refreshed = replace(pool, applicant, rule == REJECT and pool.count == before and before >= limit)
  local freed = pool.count < before
  local refused = limit == 0 or rule == REJECT and not freed and pool.count >= limit
  local room = refused and limit or limit - 1
  if is_guess then
    room = math.max(room, pool.count - ((refused or freed) and 0 or 1))
  end
  if not make_room(pool, room, order, nil, (refused or freed) and endings.PLAN_CHANGE or evicted) then
    return pools.commit(pool, 'again')
  end

  if refused then
    return refuse(pool, applicant, is_late, nil, listing(pool, limit, 0, page_size))
  end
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
  events.add(pool, events.STARTED, applicant.handle, slots.add(pool, applicant), '', data, '')
  return admitted(pool, applicant, refreshed, limit, wish)
end, plain_start)
