#!lua flags=allow-oom
-- Refuses all later starts that rest on a directory claim up to this one, and ends the sessions.
--
-- ARGV   claim, owner
-- reply  moved_out (the override + 1); again (more is left to end)
local events = require('events')
local pools = require('pools')
local sessions = require('sessions')
local slots = require('slots')

return pools.each({}, function(pool, arg, at)
  local claim, owner = struct.unpack('>I6Bc0', arg, at)
  pools.name_owner(pool, owner)
  pool.moved = math.max(pool.moved, claim)
  events.add_settings(pool)
  for _, slot in ipairs(slots.range(pool, 'started', 0, slots.FOREVER, sessions.MOST)) do
    sessions.end_slot(pool, slot, Reason.Moved)
  end
  return pools.commit(pool, pool.count > 0 and 'again' or 'moved_out', struct.pack('>I3', pool.override))
end)
