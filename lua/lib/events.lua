-- The events of one step, which go to the outbox as one entry. `src/model/event.rs` reads them.
local work = require('work')

local events = { STARTED = 1, ENDED = 2, CHANGED = 3, REFUSED = 4, JOINED = 5, LEFT = 6, CLOSED = 7, SETTINGS = 8 }

events.FORMAT, events.STEP, events.EVENT = 1, '>BI4I7c16BI3Bc0', '>Bc16I2c0I2c0I4c0I4c0'

function events.add(pool, kind, handle, packed_record, ending, data, group)
  work.spent = work.spent + work.READ + (#data + #group) * work.BYTES
  pool.events[#pool.events + 1] = struct.pack(events.EVENT, kind, handle,
    #packed_record, packed_record, #ending, ending, #data, data, #group, group)
end

function events.add_settings(pool)
  events.add(pool, events.SETTINGS, string.rep('\0', 16), '', '', struct.pack('>I3I6', pool.override, pool.moved), '')
end

function events.pack(pool)
  if #pool.events == 0 then
    return ''
  end
  return struct.pack(events.STEP, events.FORMAT, pool.gate.epoch, pool.now, pool.name, pool.mirrored and 1 or 0,
    pool.count, #pool.owner, pool.owner) .. table.concat(pool.events)
end

return events
