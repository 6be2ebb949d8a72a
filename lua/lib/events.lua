-- The events of one step, which go to the outbox as one entry. `src/model/event.rs` reads them.
local work = require('work')

local events = {}

function events.add(pool, kind, handle, packed_record, ending, data, group)
  work.spent = work.spent + work.READ + (#data + #group) * work.BYTES
  pool.events[#pool.events + 1] = struct.pack(layout('event'), kind, handle,
    #packed_record, packed_record, #ending, ending, #data, data, #group, group)
end

-- What a live session's event has in the place of an ending: a zero, which is no reason's code, and the plan's limit.
function events.limit_of(pool)
  return pool.limit > 0 and struct.pack('>I4', pool.limit - 1) or ''
end

-- The mirror keeps the settings with the latest date, so a partition's dates for them only grow.
function events.date_settings(pool, least)
  local date = math.max((tonumber(redis.call('HGET', pool.gate_key, 'settings')) or 0) + 1, least)
  redis.call('HSET', pool.gate_key, 'settings', date)
  return date
end

function events.add_settings(pool)
  pool.date = events.date_settings(pool, pool.now)
  local settings = struct.pack(layout('pool_settings'), pool.override, pool.moved)
  events.add(pool, Event.Settings, string.rep('\0', 16), '', '', settings, '')
end

function events.pack(pool)
  if #pool.events == 0 then
    return ''
  end
  return struct.pack(layout('entry step'), Event.FORMAT, pool.gate.epoch, pool.date or pool.now,
    pool.name, pool.mirrored and 1 or 0, pool.count, #pool.owner, pool.owner) .. table.concat(pool.events)
end

return events
