-- A pool's starts a minute. The bucket is the time at which it will be full again.
local clock = require('clock')
local pools = require('pools')
local sizes = require('sizes')

local rate = {}

-- One that was admitted in an outage pays nothing, nor does a machine that is waiting already.
function rate.pay(pool, start)
  start.old_bucket = pool.bucket
  if start.interval == 0 or start.is_late or start.rank then
    return nil
  end
  -- A later time than any start could leave is from before the clock was set back.
  local is_outdated = pool.bucket > pool.now + sizes.BURST + clock.SECOND
  local full_at = (is_outdated and pool.now or math.max(pool.bucket, pool.now)) + start.interval
  local wait = full_at - sizes.BURST - pool.now
  if wait > 0 then
    return pools.commit(pool, 'rate_limited', struct.pack('>I7', wait))
  end
  pool.bucket = full_at
end

function rate.refund(pool, start)
  pool.bucket = start.old_bucket
end

return rate
