#!lua flags=allow-oom
-- Describes a page of a pool as events, for rebuilding the mirror. Nothing goes to the outbox.
--
-- ARGV   started after (µs)
-- reply  done; again (go on after this start time)
local events = require('events')
local pools = require('pools')
local sessions = require('sessions')
local slots = require('slots')

return pools.each({ fenced = true, closed = true }, function(pool, arg, at)
  local after = struct.unpack('>I7', arg, at)
  local page = slots.range(pool, 'started', after, slots.FOREVER, sessions.MOST)
  if after == 0 and pool.override + pool.moved > 0 then
    events.add_settings(pool)
  end
  for _, slot in ipairs(page) do
    sessions.describe(pool, slot)
    after = slot.started
  end
  if #page == sessions.MOST then
    return { 'again', struct.pack('>I7', after), events.pack(pool) }
  end
  return { 'done', '', events.pack(pool) }
end)
