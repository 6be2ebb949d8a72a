-- A page of a pool, oldest session first.
-- Packed as: limit, it is only a guess, overridden, slots taken, next lapse (µs, 0 for none), more pages, sessions.
local record = require('record')
local sessions = require('sessions')
local slots = require('slots')

return function(pool, limit, started_after, page_size, is_unknown)
  local page = slots.range(pool, 'started', started_after, slots.FOREVER, page_size + 1)
  local more = #page > page_size
  page[page_size + 1] = nil
  local stalest = slots.first(pool, 'seen')
  return struct.pack('>I3BBI3I7B', limit, is_unknown and 1 or 0, pool.override > 0 and 1 or 0, pool.count,
    stalest and sessions.lapse_at(pool, stalest) or 0, more and 1 or 0) .. record.pack_all(page)
end
