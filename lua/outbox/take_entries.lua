#!lua flags=allow-oom
-- Gives a consumer its next entries of a partition's outbox, and holds the partition for one node so
-- that they are delivered in order. With a count of 0 it only extends the node's lock.
--
-- KEYS     gate, outbox
-- ARGV[1]  consumer, node, how long to hold (µs), most entries
-- reply    {} when there is nothing, or another node holds it; else {era, last number, kind, entry, kind, entry, …}
local clock = require('clock')
local each = require('each')
local gates = require('gates')
local outbox = require('outbox')
local work = require('work')

local consumer, node, hold, most = struct.unpack('>Bc0c16I7I2', ARGV[1])
local MOST_BYTES, NOTHING = 256 * 1024, {}
local FIRST_PAGE, PAGE = 16, 100

return each(2, function(first)
  if most > 0 and #redis.call('XRANGE', KEYS[first + 2], '-', '+', 'COUNT', '1') == 0 then
    return NOTHING
  end
  local key = KEYS[first + 1]
  local stored = redis.call('HMGET', key, 'gate', 'held:' .. consumer, 'cursor:' .. consumer, 'trimmed')
  local holder, held_until = node, 0
  if stored[2] then
    holder, held_until = struct.unpack(layout('outbox_lock'), stored[2])
  end
  -- A hold that ends later than any could is from before the clock was set back.
  local is_held = clock.now < held_until and held_until <= clock.now + hold
  if not stored[1] or holder ~= node and (is_held or most == 0) then
    return NOTHING
  end
  -- Until an old snapshot has been looked at, its entries may be ones that must not be replayed.
  local gate = gates.unpack(stored[1])
  if gates.refusal(gate, clock.now) == 'unmaintained' then
    return NOTHING
  end

  local cursor, reply, taken, bytes = tonumber(stored[3] or stored[4]) or 0, { gate.era }, 0, 0
  while taken < most and bytes <= MOST_BYTES do
    -- An entry may have 80 KiB of data, so a page is only as large as the entries so far allow.
    local fitting = taken > 0 and math.ceil((MOST_BYTES + 1 - bytes) * taken / bytes) or FIRST_PAGE
    local count, last = math.min(most - taken, PAGE, fitting), nil
    local entries = outbox.unread(key, KEYS[first + 2], consumer, cursor, count)
    for _, entry in ipairs(entries) do
      work.spent = work.spent + work.READ + #entry[2][2] * work.BYTES
      if bytes <= MOST_BYTES then
        taken, bytes, last = taken + 1, bytes + #entry[2][2], entry
        reply[2 * taken + 1], reply[2 * taken + 2] = entry[2][1], entry[2][2]
      end
    end
    cursor = last and outbox.number(last) or cursor
    if #entries < count then
      break
    end
  end
  if taken > 0 or most == 0 and stored[2] then
    redis.call('HSET', key, 'held:' .. consumer, struct.pack(layout('outbox_lock'), node, clock.now + hold))
  end
  reply[2] = cursor
  return taken > 0 and reply or NOTHING
end)
