#!lua flags=allow-oom
-- Looks a session up, and may record a heartbeat, mark it as watched, or read it.
--
-- ARGV   ID, tag of the region it came through, extend, watch, read, awaited (the ID is provisional)
-- reply  done; ended (ending); awaited;
--        found (see found.lua)
local found = require('found')
local pools = require('pools')
local record = require('record')
local sessions = require('sessions')

return pools.each({}, function(pool, arg, start)
  local id, at = sessions.id(arg, start)
  local via, extend, watch, read, awaited = struct.unpack('BBBBB', arg, at)

  local slot, session, ending, on_record = sessions.find(pool, id)
  if not slot then
    return pools.commit(pool, awaited == 1 and not on_record and 'awaited' or 'ended', ending)
  end
  if watch == 1 and not record.has(session, Flag.Watched) then
    record.set(session, Flag.Watched)
    sessions.save(pool, slot)
  end
  if extend == 1 then
    sessions.hear(pool, slot, session, via)
  end
  if read == 0 then
    return pools.commit(pool, 'done')
  end
  return found(pool, slot, session)
end)
