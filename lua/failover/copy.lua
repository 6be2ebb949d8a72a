#!lua flags=allow-oom
-- Describes a page of a pool as events, for rebuilding the mirror. Nothing goes to the outbox.
--
-- ARGV   started after (µs)
-- reply  done; again (go on after this start time)
local events = require('events')
local pools = require('pools')
local sessions = require('sessions')
local slots = require('slots')
local work = require('work')

return pools.each({ fenced = true, closed = true }, function(pool, arg, at)
  local after = struct.unpack('>I7', arg, at)
  local page = slots.range(pool, 'started', after, slots.FOREVER, sessions.MOST)
  if after == 0 and pool.override + pool.moved > 0 then
    events.add_settings(pool)
  end
  for place, slot in ipairs(page) do
    sessions.describe(pool, slot)
    if place == sessions.MOST or place < #page and work.spent >= work.BUDGET then
      return { 'again', struct.pack('>I7', slot.started), events.pack(pool) }
    end
  end
  return { 'done', '', events.pack(pool) }
end)
