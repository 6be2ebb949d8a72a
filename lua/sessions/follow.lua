#!lua flags=allow-oom
-- Adds a heartbeat's mark to its session's trail, and acts on sharing. heartbeat.lua leaves that to this script.
--
-- ARGV   ID, sharing ends the session, mark
-- reply  done; superseded (the session has gone on to another title); ended (ending)
local events = require('events')
local pools = require('pools')
local record = require('record')
local sessions = require('sessions')
local trail = require('trail')

return pools.each({}, function(pool, arg, start)
  local id, at = sessions.id(arg, start)
  local ends = string.byte(arg, at) == 1

  local slot, session, ending = sessions.find(pool, id)
  if not slot then
    return pools.commit(pool, 'ended', ending)
  end
  local field = id.handle .. 't'
  local packed, turns, is_superseded = trail.after(redis.call('HGET', pool.key, field), arg, at + 1, true)
  redis.call('HSET', pool.key, field, packed)
  if turns == trail.SHARED then
    events.add(pool, Event.Shared, session.handle, record.pack(session), '', '', '')
    if ends then
      sessions.end_one(pool, slot, session, Reason.Shared)
      return pools.commit(pool, 'ended', Reason.Shared)
    end
  end
  return pools.commit(pool, is_superseded and 'superseded' or 'done')
end)
