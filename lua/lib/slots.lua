-- How a pool stores its slots and finds them in order.
--
-- A small pool is one compact hash that is read whole. A large one adds a sorted set, with each slot
-- once by its last heartbeat and once, below zero, by its start, and a hash field per fingerprint.
-- Pools of any size have a sorted set of their borrowed slots, and one of the slots with attributes, by holder.
local record = require('record')
local sizes = require('sizes')
local visitors = require('visitors')
local work = require('work')

local slots = {}

local BORN = -2 ^ 53

-- What slots are ordered by. One that is borrowed or has a TTL of its own counts as seen when the policy's TTL would
-- end it on time.
local function time_of(pool, slot, field)
  if field ~= 'seen' then
    return slot[field]
  end
  return math.max(slot.seen + (slot.ttl or pool.ttl), slot.borrowed_until or 0) - pool.ttl
end

local function holder_prefix(holder)
  return string.sub(redis.sha1hex(holder), 1, 20)
end

function slots.file_by_holder(pool, slot)
  if slot.attributes and slot.holder ~= '' then
    redis.call('ZADD', pool.key .. 'u', 0, holder_prefix(slot.holder) .. slot.handle)
  end
end

-- For holders.lua, whose entries share that set.
function slots.holder_entry(holder, started, handle)
  return 'h' .. holder_prefix(holder) .. struct.pack('>I7', started) .. handle
end

function slots.file_as_borrowed(pool, slot)
  redis.call('ZADD', pool.key .. 'b', slot.borrowed_until or 0, slot.handle)
  redis.call('ZREMRANGEBYSCORE', pool.key .. 'b', 0, pool.now)
end

function slots.count_borrowed(pool)
  return redis.call('ZCOUNT', pool.key .. 'b', pool.now + 1, '+inf')
end

-- A slot with a TTL of its own may lapse before its pool is due.
function slots.file_for_sweep(pool, slot)
  if slot.ttl then
    redis.call('ZADD', pool.index, 'LT', slot.seen + slot.ttl, pool.name)
  end
end

function slots.get(pool, handle)
  if pool.small then
    for _, slot in ipairs(pool.small) do
      if slot.handle == handle then
        return slot
      end
    end
    return nil
  end
  work.spent = work.spent + work.READ
  local packed = redis.call('HGET', pool.key, handle)
  return packed and record.unpack(handle, packed) or nil
end

function slots.of_holder(pool, holder, most)
  local prefix, found = holder_prefix(holder), {}
  local members = redis.call('ZRANGEBYLEX', pool.key .. 'u', '[' .. prefix, '(' .. prefix .. '\255', 'LIMIT', 0, most)
  for _, member in ipairs(members) do
    found[#found + 1] = slots.get(pool, string.sub(member, #prefix + 1))
  end
  return found
end

local function small(pool)
  if not pool.small then
    local found = {}
    local fields = pool.count > 0 and redis.call('HGETALL', pool.key) or found
    for i = 1, #fields, 2 do
      if #fields[i] == 16 then
        found[#found + 1] = record.unpack(fields[i], fields[i + 1])
      end
    end
    pool.small = found
  end
  return pool.small
end

local function index(pool, slot)
  redis.call('ZADD', pool.order, time_of(pool, slot, 'seen'), slot.handle, BORN + slot.started, slot.handle .. 'b')
  redis.call('HSET', pool.key, 'f' .. slot.fingerprint, slot.handle)
end

local function forget_fingerprint(pool, slot)
  if redis.call('HGET', pool.key, 'f' .. slot.fingerprint) == slot.handle then
    redis.call('HDEL', pool.key, 'f' .. slot.fingerprint)
  end
end

function slots.save(pool, slot)
  local packed = record.pack(slot)
  redis.call('HSET', pool.key, slot.handle, packed)
  if pool.large == 1 then
    redis.call('ZADD', pool.order, time_of(pool, slot, 'seen'), slot.handle)
  end
  return packed
end

function slots.set_fingerprint(pool, slot, fingerprint)
  if pool.large == 1 then
    forget_fingerprint(pool, slot)
    redis.call('HSET', pool.key, 'f' .. fingerprint, slot.handle)
  end
  slot.fingerprint = fingerprint
end

function slots.add(pool, slot)
  if pool.large == 0 and pool.count >= sizes.SMALL_POOL then
    for _, other in ipairs(small(pool)) do
      index(pool, other)
    end
    pool.large, pool.small = 1, nil
  end
  local packed = record.pack(slot)
  redis.call('HSET', pool.key, slot.handle, packed)
  if pool.large == 1 then
    index(pool, slot)
  elseif pool.small then
    pool.small[#pool.small + 1] = slot
  end
  if record.has(slot, Flag.Login) then
    require('logins').add(pool, slot)
  end
  if slot.borrowed_until then
    slots.file_as_borrowed(pool, slot)
  end
  slots.file_by_holder(pool, slot)
  slots.file_for_sweep(pool, slot)
  if visitors.is_pool(pool) then
    visitors.count(pool, redis.call('HGET', pool.data, slot.handle) or '')
  end
  pool.count, work.spent = pool.count + 1, work.spent + work.WRITE
  return packed
end

function slots.remove(pool, slot)
  -- The second field is its trail: see trail.lua.
  redis.call('HDEL', pool.key, slot.handle, slot.handle .. 't')
  if record.has(slot, Flag.Data) or record.has(slot, Flag.Group) then
    redis.call('HDEL', pool.data, slot.handle, slot.handle .. 'g', slot.handle .. 'e')
  end
  if visitors.is_pool(pool) then
    visitors.count(pool, nil)
  end
  if pool.large == 1 and slot.holder ~= '' then
    redis.call('ZREM', pool.key .. 'u', slots.holder_entry(slot.holder, slot.started, slot.handle))
  end
  if pool.large == 1 then
    redis.call('ZREM', pool.order, slot.handle, slot.handle .. 'b')
    forget_fingerprint(pool, slot)
  end
  if record.has(slot, Flag.Login) then
    require('logins').remove(pool, slot)
  end
  if slot.borrowed_until then
    redis.call('ZREM', pool.key .. 'b', slot.handle)
  end
  if slot.attributes and slot.holder ~= '' then
    redis.call('ZREM', pool.key .. 'u', holder_prefix(slot.holder) .. slot.handle)
  end
  for i, other in ipairs(pool.small or {}) do
    if other.handle == slot.handle then
      table.remove(pool.small, i)
    end
  end
  pool.count, work.spent = pool.count - 1, work.spent + work.ENDING
end

function slots.with_fingerprint(pool, fingerprint)
  if pool.large == 1 then
    local handle = redis.call('HGET', pool.key, 'f' .. fingerprint)
    return handle and slots.get(pool, handle) or nil
  end
  for _, slot in ipairs(small(pool)) do
    if slot.fingerprint == fingerprint then
      return slot
    end
  end
end

-- Up to `most` slots whose `field` ('seen' or 'started') is after `from` and at most `to`, earliest first.
function slots.range(pool, field, from, to, most)
  local found = {}
  if pool.large == 1 then
    local offset = field == 'started' and BORN or 0
    local members = redis.call('ZRANGEBYSCORE', pool.order, offset + from + 1, offset + to, 'LIMIT', 0, most)
    for i, member in ipairs(members) do
      found[i] = slots.get(pool, string.sub(member, 1, 16))
    end
    return found
  end
  for _, slot in ipairs(small(pool)) do
    local time = time_of(pool, slot, field)
    if time > from and time <= to then
      local place = #found + 1
      while place > 1 and time_of(pool, found[place - 1], field) > time do
        place = place - 1
      end
      table.insert(found, place, slot)
      found[most + 1] = nil
    end
  end
  return found
end

slots.FOREVER = 2 ^ 53 - 1

-- The slots that started next after `from`, and the start to go on after if more may follow.
function slots.page(pool, from, most)
  local page = slots.range(pool, 'started', from, slots.FOREVER, most)
  return page, page[most] and page[most].started
end

-- Those of one login at the identity provider, unless there may be over `most`.
function slots.of_login(pool, tag, most)
  local found, handles = {}, require('logins').handles(pool, tag, most)
  for _, handle in ipairs(handles) do
    found[#found + 1] = slots.get(pool, handle)
  end
  table.sort(found, function(one, other) return one.started < other.started end)
  return #handles < most and found or nil
end

-- The slot with the earliest `field`, other than the one with the handle `spared`.
function slots.first(pool, field, spared)
  if pool.large == 0 then
    local earliest
    for _, slot in ipairs(small(pool)) do
      if slot.handle ~= spared and (not earliest or time_of(pool, slot, field) < time_of(pool, earliest, field)) then
        earliest = slot
      end
    end
    return earliest
  end
  for _, slot in ipairs(slots.range(pool, field, 0, slots.FOREVER, spared and 2 or 1)) do
    if slot.handle ~= spared then
      return slot
    end
  end
end

-- The same, but never one that is borrowed. It serves one run of up to `most` evictions in a step.
function slots.first_to_evict(pool, field, spared, most)
  local first = slots.first(pool, field, spared)
  if not first or not record.is_borrowed(first, pool.now) then
    return first
  end
  -- The loans are passed once for all the evictions of a step.
  pool.in_line = pool.in_line or slots.range(pool, field, 0, slots.FOREVER, slots.count_borrowed(pool) + most + 1)
  for place = pool.passed or 1, #pool.in_line do
    local slot = pool.in_line[place]
    if slot.handle ~= spared and not record.is_borrowed(slot, pool.now) then
      pool.passed = place + 1
      return slot
    end
  end
end

return slots
