#!lua
-- Replaces a session's data, if nobody has since it was read. The node does the merging, because
-- Lua's JSON rounds numbers and cannot tell an empty array from an empty object.
--
-- ARGV   ID, the revision that was read, data, a new TTL of its own (s, 0 for none), the room for visitors
-- reply  done; again (it has changed); ended (ending); rate_limited (visitors have no room for more)
local pools = require('pools')
local record = require('record')
local sessions = require('sessions')
local slots = require('slots')
local visitors = require('visitors')

return pools.each({}, function(pool, arg, start)
  local id, at = sessions.id(arg, start)
  local revision, data, ttl_seconds, visitors_room = struct.unpack('>I3I4c0I4I7', arg, at)

  local slot, session, ending = sessions.find(pool, id)
  if not slot then
    return pools.commit(pool, 'ended', ending)
  elseif slot.revision ~= revision then
    return pools.commit(pool, 'again')
  elseif visitors.is_pool(pool) then
    if not visitors.fits(pool, data, visitors_room) then
      return visitors.refusal()
    end
    visitors.count(pool, data)
  end
  if ttl_seconds > 0 then
    record.set_ttl(slot, ttl_seconds)
    record.set_ttl(session, ttl_seconds)
    slots.file_for_sweep(pool, slot)
  end
  record.set(slot, Flag.Data)
  redis.call('HSET', pool.data, slot.handle, data)
  sessions.change(pool, slot)
  return pools.commit(pool, 'done')
end)
