-- Finds one user's slots in a large pool.
--
-- The index is built by those who ask, so a start pays nothing for it. The pool's field `w` says up to which start
-- it is complete, and for which era and floor: after a change of either, slots with an earlier start may have come in.
local gates = require('gates')
local slots = require('slots')

local holders = {}

local function complete_up_to(pool)
  local stored = redis.call('HGET', pool.key, 'w')
  if not stored then
    return 0
  end
  local era, floor, started = struct.unpack(layout('holder_index'), stored)
  return era == pool.era and floor == pool.gate.floor and started or 0
end

local function from_index(pool, holder, from, to, most)
  local key, page, started = pool.key .. 'u', {}, nil
  local first, last = slots.holder_entry(holder, from + 1, ''), slots.holder_entry(holder, to + 1, '')
  local entries = redis.call('ZRANGEBYLEX', key, '[' .. first, '(' .. last, 'LIMIT', 0, most)
  for _, entry in ipairs(entries) do
    local handle
    started, handle = struct.unpack('>I7c16', entry, #first - 6)
    local slot = slots.get(pool, handle)
    if not slot then
      redis.call('ZREM', key, entry)
    end
    page[#page + 1] = slot
  end
  return page, #entries == most and started or to
end

-- The last moments are left out, since a clock can be set back by so little without anybody's noticing.
local function file(pool, page)
  local last
  for _, slot in ipairs(page) do
    if slot.started < pool.now - gates.GAP then
      last = slot.started
      if slot.holder ~= '' then
        redis.call('ZADD', pool.key .. 'u', 0, slots.holder_entry(slot.holder, slot.started, slot.handle))
      end
    end
  end
  if last then
    redis.call('HSET', pool.key, 'w', struct.pack(layout('holder_index'), pool.era, pool.gate.floor, last))
  end
end

-- Slots that started after `from`, among them all the holder's up to the start after which to go on, if there is one.
function holders.page(pool, holder, from, most)
  local complete = complete_up_to(pool)
  if from < complete then
    return from_index(pool, holder, from, complete, most)
  end
  local page, after = slots.page(pool, from, most)
  if from == complete then
    file(pool, page)
  end
  return page, after
end

return holders
