#!lua flags=allow-oom
-- Describes a page of a pool as events, for rebuilding the mirror. Nothing goes to the outbox.
--
-- ARGV   started after (µs); or, once the slots are through, IN_QUEUE plus the ticket to go on after
-- reply  done; again (go on after this)
local events = require('events')
local pools = require('pools')
local queue = require('queue')
local sessions = require('sessions')
local slots = require('slots')
local work = require('work')

local IN_QUEUE = 2 ^ 52

return pools.each({ fenced = true, closed = true }, function(pool, arg, at)
  local after = struct.unpack('>I7', arg, at)
  local page = after < IN_QUEUE and slots.range(pool, 'started', after, slots.FOREVER, sessions.MOST) or {}
  if after == 0 and pool.override + pool.moved > 0 then
    events.add_settings(pool)
  end
  for place, slot in ipairs(page) do
    sessions.describe(pool, slot)
    if place == sessions.MOST or place < #page and work.spent >= work.BUDGET then
      return { 'again', struct.pack('>I7', slot.started), events.pack(pool) }
    end
  end
  local ticket = queue.describe(pool, math.max(after - IN_QUEUE, 0))
  if ticket then
    return { 'again', struct.pack('>I7', IN_QUEUE + ticket), events.pack(pool) }
  end
  return { 'done', '', events.pack(pool) }
end)
