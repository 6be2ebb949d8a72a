#!lua flags=allow-oom
-- Ends the session that an ID names: a logout, or a provisional session that cannot be kept.
--
-- ARGV   ID, ending, awaited (the ID is provisional)
-- reply  done (the ending that stands, if the whole slot is over)
local copies = require('copies')
local endings = require('endings')
local pools = require('pools')
local sessions = require('sessions')
local slots = require('slots')

return pools.each({}, function(pool, arg, start)
  local id, at = sessions.id(arg, start)
  local ending, awaited = struct.unpack('c1B', arg, at)

  local slot, session, earlier, on_record = sessions.find(pool, id)
  -- A copy of the start that is being withdrawn may have given its client this session.
  local is_in_use = slot and awaited == 1 and ending == Reason.Expired and slot.revision > 0 and copies.name(id.handle)
  if slot and not is_in_use then
    sessions.end_one(pool, slot, session, ending)
  elseif not slot and awaited == 1 and not on_record then
    -- The start is still on its way, and must find the door shut.
    endings.keep(pool, id.handle, ending)
  end
  return pools.commit(pool, 'done', on_record and not slots.get(pool, id.slot) and earlier or '')
end)
