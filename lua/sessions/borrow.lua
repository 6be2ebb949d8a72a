#!lua
-- Lets a seat stay for a time without heartbeats, or makes it an ordinary one again.
--
-- ARGV   ID, tag of the region it came through, for how long (µs, 0 ends it), the most seats that may be out
-- reply  found (see found.lua); ended (ending); all_borrowed; no_machine (it began without certificates)
local attributes = require('attributes')
local events = require('events')
local found = require('found')
local pools = require('pools')
local record = require('record')
local sessions = require('sessions')
local slots = require('slots')

return pools.each({}, function(pool, arg, start)
  local id, at = sessions.id(arg, start)
  local via, span, most = struct.unpack('>BI7I3', arg, at)

  local slot, session, ending = sessions.find(pool, id)
  if not slot then
    return pools.commit(pool, 'ended', ending)
  elseif slot ~= session or not attributes.read(slot.attributes)[Attribute.MACHINE] then
    return pools.commit(pool, 'no_machine')
  elseif span > 0 and pools.limit(pool, 1, true) == 0 then
    return pools.commit(pool, 'all_borrowed')
  elseif span > 0 and not record.is_borrowed(slot, pool.now) and slots.count_borrowed(pool) >= most then
    return pools.commit(pool, 'all_borrowed')
  end
  -- A certificate for the earlier time is on the machine already.
  local latest = pool.lifetime > 0 and slot.started + pool.lifetime or math.huge
  local borrowed_until = math.max(math.min(pool.now + span, latest), slot.borrowed_until or 0)
  record.set_borrowed(slot, span > 0 and borrowed_until or nil)
  slot.seen, slot.via = pool.now, via
  slots.file_as_borrowed(pool, slot)
  sessions.change(pool, slot)
  events.add(pool, Event.Borrowed, slot.handle, record.pack(slot), '', '', '')
  -- The pool may have been filed for the end of a longer time.
  redis.call('ZADD', pool.index, 'LT', pool.now + pool.ttl, pool.name)
  return found(pool, slot, slot)
end)
