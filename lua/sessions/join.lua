#!lua
-- Adds a guest to the group in a slot.
--
-- ARGV   applicant, the slot's handle, when the invitation expires (µs), group size, its wish for a playback token
-- reply  admitted (handle, generation, refreshed, group size, members); ended (the group's ending);
--        invitation_expired; group_full; too_many_tokens (µs to wait)
local copies = require('copies')
local endings = require('endings')
local events = require('events')
local pools = require('pools')
local record = require('record')
local sessions = require('sessions')
local slots = require('slots')
local tokens = require('tokens')

return pools.each({}, function(pool, arg, start)
  local guest, at = record.applicant(arg, start, pool.now)
  local handle, expires_at, size, after_size = struct.unpack('>c16I7B', arg, at)
  local wish = tokens.wish(arg, after_size)

  local slot = slots.get(pool, handle)
  local members = slot and sessions.settle(pool, slot) and sessions.members(pool, slot)
  -- A copy stands for the first.
  local name = copies.name(guest.handle)
  guest.handle = name and endings.of(pool, name) or guest.handle
  for _, member in ipairs(name and members or {}) do
    if copies.name(member.handle) == name then
      guest.handle = member.handle
      sessions.change(pool, slot)
    end
  end
  local earlier = endings.of(pool, guest.handle)
  if not members or earlier then
    return pools.commit(pool, 'ended', earlier or endings.of(pool, handle) or Reason.Expired)
  elseif pool.now > expires_at then
    return pools.commit(pool, 'invitation_expired')
  end

  local same
  for _, member in ipairs(members) do
    same = member.fingerprint == guest.fingerprint and member or same
  end
  if not sessions.member(pool, slot, guest.handle) then
    if not same and #members >= size then
      return pools.commit(pool, 'group_full')
    end
    local wait = wish and tokens.wait(pool, wish, guest.handle, (pools.limit(pool, pool.count, true)))
    if wait then
      return pools.commit(pool, 'too_many_tokens', struct.pack('>I7', wait))
    elseif wish then
      tokens.note(pool, wish, guest.handle)
    end
    members[#members + 1], slot.seen, pool.guests = guest, pool.now, pool.guests + 1
    events.add(pool, Event.Joined, guest.handle, record.pack(guest), '', '', handle)
    if same then
      sessions.end_one(pool, slot, same, Reason.Replaced)
    else
      sessions.change(pool, slot)
    end
  end
  return pools.commit(pool, 'admitted',
    struct.pack(layout('admitted'), guest.handle, 0, same and 1 or 0, size, #members))
end)
