-- A session's life in its slot: finding it, hearing from it, and ending it.
--
-- A slot normally is its one session. A group's slot keeps its members beside it, longest present
-- first, and counts as heard whenever one of them is.
local endings = require('endings')
local events = require('events')
local gates = require('gates')
local late = require('late')
local record = require('record')
local slots = require('slots')

local sessions = {}

-- One step ends at most this many sessions, so that it never holds Redis for long.
sessions.MOST = 200

-- A heartbeat may be on its way although no outage has been noticed yet: Redis has just stalled, or
-- the peer that carries the session's heartbeats has not been heard since the lapse.
local function is_in_doubt(pool, session, lapse)
  local stalled, heard = unpack(redis.call('HMGET', pool.gate_key, 'stalled', 'heard:' .. session.via))
  return pool.now - pool.gate.maintained > gates.STALL or pool.now - (tonumber(stalled) or 0) < gates.GAP
    or session.via ~= 0 and (tonumber(heard) or lapse) < lapse
end

-- When the session ends unless it is heard. An outage of the registry, or of the peer that it was
-- last heard through, counts as a heartbeat.
function sessions.lapse_at(pool, session)
  local heard = math.max(session.seen, pool.gate.floor)
  local ttl = session.ttl or pool.ttl
  if session.via ~= 0 and heard + ttl <= pool.now then
    heard = math.max(heard, tonumber(redis.call('HGET', pool.gate_key, 'silent:' .. session.via)) or 0)
  end
  local lapse = heard + ttl
  if lapse <= pool.now and pool.now < lapse + 2 * gates.GAP and is_in_doubt(pool, session, lapse) then
    lapse = pool.now + gates.STALL / 2
  end
  lapse = pool.lifetime > 0 and math.min(lapse, session.started + pool.lifetime) or lapse
  return math.max(lapse, session.borrowed_until or 0)
end

function sessions.members(pool, slot)
  if not slot.members and record.has(slot, Flag.Group) then
    slot.members = record.unpack_all(redis.call('HGET', pool.data, slot.handle .. 'g'))
  end
  return slot.members
end

function sessions.data(pool, slot)
  return record.has(slot, Flag.Data) and redis.call('HGET', pool.data, slot.handle) or ''
end

function sessions.save(pool, slot)
  if slot.members then
    redis.call('HSET', pool.data, slot.handle .. 'g', record.pack_all(slot.members))
  end
  slots.save(pool, slot)
end

-- Adds an event with all that the mirror needs of the slot.
function sessions.describe(pool, slot)
  local members = sessions.members(pool, slot)
  events.add(pool, Event.Changed, slot.handle, record.pack(slot), events.limit_of(pool), sessions.data(pool, slot),
    members and record.pack_all(members) or '')
end

function sessions.change(pool, slot)
  slot.revision = slot.revision + 1
  sessions.save(pool, slot)
  sessions.describe(pool, slot)
  pool.changed = record.has(slot, Flag.Data) and slot.handle
end

function sessions.hear(pool, slot, session, via)
  slot.seen, slot.via, session.seen, session.via = pool.now, via, pool.now, via
  sessions.save(pool, slot)
end

local function leave(pool, slot, member, ending)
  endings.keep_of_session(pool, member.handle, ending)
  redis.call('HDEL', pool.key, member.handle .. 't')
  events.add(pool, Event.Left, member.handle, record.pack(member), ending, '', slot.handle)
end

-- Ends a slot and everyone in it.
function sessions.end_slot(pool, slot, ending)
  local members = sessions.members(pool, slot)
  if members then
    -- The slot's handle is its host's, who may have left earlier for a reason of their own.
    if not endings.of(pool, slot.handle) then
      endings.keep(pool, slot.handle, ending)
    end
    for _, member in ipairs(members) do
      leave(pool, slot, member, ending)
    end
    pool.guests = pool.guests - (#members - 1)
  else
    endings.keep_of_session(pool, slot.handle, ending)
  end
  events.add(pool, members and Event.Closed or Event.Ended, slot.handle, record.pack(slot), ending, '', '')
  slots.remove(pool, slot)
  slot.ended = true
end

-- Ends one session. A group lives on while it has another member.
function sessions.end_one(pool, slot, session, ending)
  if not slot.members or #slot.members == 1 then
    return sessions.end_slot(pool, slot, ending)
  end
  for i, member in ipairs(slot.members) do
    if member == session then
      table.remove(slot.members, i)
    end
  end
  pool.guests = pool.guests - 1
  leave(pool, slot, session, ending)
  sessions.change(pool, slot)
end

-- Ends whoever has lapsed in the slot, and says whether the slot lives.
function sessions.settle(pool, slot)
  if sessions.lapse_at(pool, slot) <= pool.now then
    sessions.end_slot(pool, slot, Reason.Expired)
  elseif sessions.members(pool, slot) then
    for _, member in ipairs({ unpack(slot.members) }) do
      if not slot.ended and sessions.lapse_at(pool, member) <= pool.now then
        sessions.end_one(pool, slot, member, Reason.Expired)
      end
    end
  end
  return not slot.ended
end

-- The same. A slot that an outage or a silent peer keeps alive must not hide the lapsed ones behind it.
function sessions.settle_in_order(pool, slot)
  local lives = sessions.settle(pool, slot)
  if lives and pool.large == 1 then
    redis.call('ZADD', pool.order, 'GT', sessions.lapse_at(pool, slot) - pool.ttl, slot.handle)
  end
  return lives
end

-- A group's slot ends with all its members.
function sessions.has_done_enough(pool)
  return #pool.events >= 2 * sessions.MOST
end

-- Ends up to MOST lapsed slots, and says whether more may be left.
function sessions.expire(pool)
  local before, seen, aged = pool.count, {}, {}
  -- Soon after an outage only a short TTL of a session's own can have run out, and a large pool leaves that to the
  -- sweeper.
  if pool.large == 0 or pool.gate.floor + pool.ttl <= pool.now then
    seen = slots.range(pool, 'seen', 0, pool.now - pool.ttl, sessions.MOST)
  end
  for _, slot in ipairs(seen) do
    if not sessions.has_done_enough(pool) then
      sessions.settle_in_order(pool, slot)
    end
  end
  if pool.lifetime > 0 then
    aged = slots.range(pool, 'started', 0, pool.now - pool.lifetime, sessions.MOST)
  end
  for _, slot in ipairs(aged) do
    if not record.is_borrowed(slot, pool.now) and not sessions.has_done_enough(pool) then
      sessions.end_slot(pool, slot, Reason.Expired)
    end
  end
  return pool.count < before and (math.max(#seen, #aged) == sessions.MOST or sessions.has_done_enough(pool))
end

function sessions.member(pool, slot, handle)
  for _, session in ipairs(sessions.members(pool, slot) or { slot }) do
    if session.handle == handle then
      return session
    end
  end
end

-- Reads what a session ID says from a script's argument.
function sessions.id(arg, at)
  local handle, slot, generation, rest = struct.unpack(layout('session_id'), arg, at)
  return { handle = handle, slot = slot, generation = generation }, rest
end

-- The live slot and session that an ID names. Else nil, nil, its ending, and whether that is on record.
function sessions.find(pool, id)
  local slot = slots.get(pool, id.slot)
  local session = slot and sessions.settle(pool, slot) and sessions.member(pool, slot, id.handle)
  if session and session.generation == id.generation then
    return slot, session
  elseif session then
    return nil, nil, Reason.Replaced, true
  end
  local ending = endings.of(pool, id.handle) or not slot and id.slot ~= id.handle and endings.of(pool, id.slot)
  if ending then
    return nil, nil, ending, true
  end
  local is_lost = not pool.mirrored and late.minted_at(id.handle) < pool.gate.since
  return nil, nil, is_lost and Reason.RegionFailed or Reason.Expired, false
end

return sessions
