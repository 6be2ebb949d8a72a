#!lua flags=allow-oom
-- Gives a consumer its next entries of a partition's outbox, and holds the partition for one node so
-- that they are delivered in order. With a count of 0 it only extends the node's hold.
--
-- KEYS     gate, outbox
-- ARGV[1]  consumer, node, how long to hold (µs), most entries
-- reply    {} when there is nothing, or another node holds it; else {era, last number, kind, entry, kind, entry, …}
local clock = require('clock')
local each = require('each')
local gates = require('gates')
local outbox = require('outbox')

local consumer, node, hold, most = struct.unpack('>Bc0c16I7I2', ARGV[1])
local MOST_BYTES = 256 * 1024

return each(2, function(first)
  local key = KEYS[first + 1]
  local stored = redis.call('HMGET', key, 'gate', 'held:' .. consumer, 'cursor:' .. consumer, 'trimmed')
  local holder, held_until = node, 0
  if stored[2] then
    holder, held_until = struct.unpack('>c16I7', stored[2])
  end
  if not stored[1] or holder ~= node and (held_until > clock.now or most == 0) then
    return {}
  end
  -- Until an old snapshot has been looked at, its entries may be ones that must not be replayed.
  local gate = gates.unpack(stored[1])
  if gates.refusal(gate, clock.now) == 'untended' then
    return {}
  end

  local cursor = tonumber(stored[3] or stored[4]) or 0
  local entries = most > 0 and outbox.unread(key, KEYS[first + 2], consumer, cursor, most) or {}
  if #entries > 0 or most == 0 and stored[2] then
    redis.call('HSET', key, 'held:' .. consumer, struct.pack('>c16I7', node, clock.now + hold))
  end
  local reply, bytes = { gate.era }, 0
  for i, entry in ipairs(entries) do
    reply[2], reply[2 * i + 1], reply[2 * i + 2] = outbox.number(entry), entry[2][1], entry[2][2]
    bytes = bytes + #entry[2][2]
    if bytes > MOST_BYTES then
      break
    end
  end
  return #entries > 0 and reply or {}
end)
