#!lua
-- Turns a session's slot into a group if it is none yet, and dates an invitation to it.
--
-- ARGV   ID, how long the invitation holds (µs)
-- reply  invited (when it expires); not_leader; ended (ending)
local pools = require('pools')
local record = require('record')
local sessions = require('sessions')

return pools.each({}, function(pool, arg, start)
  local id, at = sessions.id(arg, start)
  local holds = struct.unpack('>I7', arg, at)

  local slot, session, ending = sessions.find(pool, id)
  if not slot then
    return pools.commit(pool, 'ended', ending)
  elseif not slot.members then
    slot.members = { record.unpack(slot.handle, record.pack(slot)) }
    record.set(slot, Flag.Group)
    sessions.change(pool, slot)
  elseif slot.members[1] ~= session then
    return pools.commit(pool, 'not_leader')
  end
  return pools.commit(pool, 'invited', struct.pack('>I7', pool.now + holds))
end)
