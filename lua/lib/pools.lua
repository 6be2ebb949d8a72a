-- Opens a pool for one atomic step, and commits the step with its events.
--
-- KEYS of an item: gate, expiry index, outbox, endings, older endings, pool, order, data.
-- Its ARGV starts with the pool's name, whether it is mirrored, its TTL and its lifetime (µs, 0 for none).
-- ARGV[1] is the most entries that a partition's outbox holds.
-- A reply is {word, payload, events, era}. Any script may refuse with the word unmaintained, not_served,
-- closed, fenced, or unloaded (payload: the era to load for).
local clock = require('clock')
local each = require('each')
local events = require('events')
local gates = require('gates')
local sizes = require('sizes')
local visitors = require('visitors')

local pools = {}

local function new(first, arg, item)
  local name, mirrored, ttl, lifetime, at = struct.unpack(layout('pool_name retention'), arg)
  return {
    gate_key = KEYS[first + 1], index = KEYS[first + 2], outbox = KEYS[first + 3], endings = KEYS[first + 4],
    older_endings = KEYS[first + 5], key = KEYS[first + 6], order = KEYS[first + 7], data = KEYS[first + 8],
    name = name, mirrored = mirrored == 1, ttl = ttl, lifetime = lifetime,
    -- Each item gets an instant of its own, which keeps batched starts in order.
    now = clock.now + item,
    gate = gates.read(KEYS[first + 1]), events = {}, guests = 0, owner = '', meta = false, counted = 0,
    era = 0, large = 0, count = 0, limit = 0, override = 0, bucket = 0, moved = 0,
  }, at
end

function pools.drop(pool)
  local key = pool.key
  if visitors.is_pool(pool) then
    visitors.count(pool, nil)
  end
  -- With the further keys of slots.lua and queue.lua.
  redis.call('UNLINK', key, pool.order, pool.data, key .. 'b', key .. 'u', key .. 'q', key .. 's')
  redis.call('ZREM', pool.index, pool.name)
  pool.meta = false
end

local function read(pool)
  local stored = redis.call('HMGET', pool.key, 'm', 'o')
  local meta = stored[1]
  if meta and struct.unpack(layout('pool:era'), meta) < pool.gate.base then
    pools.drop(pool)
  elseif meta then
    pool.meta, pool.owner = meta, stored[2] or ''
    pool.era, pool.large, pool.count, pool.limit, pool.override, pool.bucket, pool.moved =
      struct.unpack(layout('pool'), meta)
    pool.counted = pool.count
  end
end

function pools.is_unloaded(pool)
  return pool.mirrored and pool.gate.loading and pool.era < pool.gate.era
end

-- Runs `step(pool, arg, at)` for one item, if its gate allows it. `despite` is a set of refusals that
-- this script need not heed.
function pools.run(despite, step, first, arg, item)
  local pool, at = new(first, arg, item)
  local refusal = gates.refusal(pool.gate, clock.now)
  if refusal and not despite[refusal] then
    return { refusal }
  end
  read(pool)
  if pools.is_unloaded(pool) and not despite.unloaded then
    return { 'unloaded', struct.pack('>I4', pool.gate.era) }
  end
  return step(pool, arg, at)
end

function pools.each(despite, step)
  return each(sizes.POOL_KEYS, function(first, arg, item)
    return pools.run(despite, step, first, arg, item)
  end)
end

-- Makes the pool exist, if it does not yet.
function pools.name_owner(pool, owner)
  if pool.owner == '' and owner ~= '' then
    pool.owner = owner
    redis.call('HSET', pool.key, 'o', owner)
  end
  if pool.era == 0 then
    pool.era = pool.gate.era
  end
end

function pools.limit(pool, plan_limit, is_guess)
  if pool.override > 0 then
    return pool.override - 1, false
  elseif is_guess and pool.limit > 0 then
    return pool.limit - 1, true
  end
  return plan_limit, is_guess
end

local function count(pool, what, change)
  if change ~= 0 then
    redis.call('HINCRBY', pool.gate_key, what .. string.sub(pool.name, 1, 4), change)
  end
end

-- Writes what the step changed, and gives its reply.
function pools.commit(pool, word, payload)
  if pool.era > 0 then
    if pool.count == 0 then
      pool.large = 0
    end
    local meta = struct.pack(layout('pool'),
      pool.era, pool.large, pool.count, pool.limit, pool.override, pool.bucket, pool.moved)
    if meta ~= pool.meta then
      redis.call('HSET', pool.key, 'm', meta)
    end
    -- While a pool has sessions its index entry is early enough: heartbeats only move lapses later.
    if not pool.meta or (pool.count == 0) ~= (pool.counted == 0) then
      local life = pool.lifetime > 0 and math.min(pool.ttl, pool.lifetime) or pool.ttl
      redis.call('ZADD', pool.index, 'LT', pool.now + (pool.count > 0 and life or sizes.BURST), pool.name)
    end
    count(pool, 'slots:', pool.count - pool.counted)
    count(pool, 'guests:', pool.guests)
  end
  local step = events.pack(pool)
  if step ~= '' then
    local id = redis.call('XADD', pool.outbox, 'MAXLEN', '~', ARGV[1], '0-*', 'step', step)
    if pool.changed and #pool.events == 1 then
      require('outbox').replace_earlier(pool, pool.changed, id)
    end
  end
  return { word, payload or '', step, pool.gate.era }
end

return pools
