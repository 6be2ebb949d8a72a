#!lua flags=allow-oom
-- Ends a pool's lapsed sessions, and files it for its next visit or removes it.
--
-- ARGV   nothing more
-- reply  done
local gates = require('gates')
local pools = require('pools')
local queue = require('queue')
local sessions = require('sessions')
local slots = require('slots')

return pools.each({ not_served = true }, function(pool)
  local due = pool.now + gates.LONGEST_WAIT
  sessions.expire(pool)
  for _, slot in ipairs(pool.large == 0 and slots.range(pool, 'seen', 0, slots.FOREVER, sessions.MOST) or {}) do
    if sessions.settle(pool, slot) then
      for _, session in ipairs(slot.members or { slot }) do
        due = math.min(due, sessions.lapse_at(pool, session))
      end
    end
  end
  -- What `expire` leaves: sessions with a TTL of their own, after an outage or a change of the policy's TTL.
  for _ = 1, sessions.MOST do
    local first = pool.large == 1 and slots.first(pool, 'seen')
    if not first or not first.ttl or sessions.settle_in_order(pool, first) then
      break
    end
  end
  if pool.large == 1 and pool.count > 0 then
    due = math.min(due, sessions.lapse_at(pool, slots.first(pool, 'seen')),
      sessions.lapse_at(pool, slots.first(pool, 'started')))
  end

  -- While the pool has sessions, its starts see to the queue.
  local is_awaited = pool.count == 0 and queue.length(pool) > 0
  if is_awaited then
    queue.drop_silent(pool, queue.USUAL_PATIENCE)
    due = pool.now + gates.GAP
  end

  local reply = pools.commit(pool, 'done')
  if pool.count > 0 or is_awaited or pool.override > 0 or pool.moved > 0 then
    redis.call('ZADD', pool.index, due, pool.name)
  elseif pool.bucket > pool.now then
    redis.call('ZADD', pool.index, pool.bucket, pool.name)
  else
    pools.drop(pool)
  end
  return reply
end)
