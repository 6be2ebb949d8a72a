#!lua flags=allow-oom
-- Takes a name out of a pool. Its own pool, once empty, loses the name, the override and the
-- queue. In another's pool, a page of slots is searched for the sessions that it holds, and those are revoked.
--
-- ARGV   the pool is its own, started after (µs), the name
-- reply  done; again (go on after this start time)
local events = require('events')
local pools = require('pools')
local queue = require('queue')
local sessions = require('sessions')
local slots = require('slots')

local function unname(pool)
  if pool.count == 0 and pool.meta then
    redis.call('HDEL', pool.key, 'o')
    pool.owner = ''
  end
  if pool.override + pool.moved > 0 then
    pool.override = 0
    events.add_settings(pool)
  end
end

return pools.each({}, function(pool, arg, at)
  local is_own, from, name = struct.unpack('>BI7Bc0', arg, at)
  if is_own == 1 then
    unname(pool)
    return pools.commit(pool, queue.disband(pool) and 'done' or 'again')
  end
  local page = slots.range(pool, 'started', from, slots.FOREVER, sessions.MOST)
  for _, slot in ipairs(page) do
    for _, session in ipairs({ unpack(sessions.members(pool, slot) or { slot }) }) do
      if session.holder == name and not slot.ended then
        sessions.end_one(pool, slot, session, Reason.Revoked)
      end
    end
    -- A group's slot has its host's record, also after the host has left.
    if slot.holder == name and not slot.ended then
      slot.holder = ''
      sessions.change(pool, slot)
    end
  end
  if #page == sessions.MOST then
    return pools.commit(pool, 'again', struct.pack('>I7', page[#page].started))
  end
  return pools.commit(pool, 'done')
end)
