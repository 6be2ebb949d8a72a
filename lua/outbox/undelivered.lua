#!lua flags=no-writes
-- Finds a pool's steps among the outbox entries that the mirror has not acknowledged: those that the node knows to be
-- the pool's, and then those among a page of the entries that it has not seen.
--
-- KEYS   gate, outbox, pool
-- ARGV   the pool's name, the era that the node's knowledge is of, the last entry that it covers, read on after that,
--        the global store's incarnation, then the numbers of the pool's entries
-- reply  {(era, the mirror's cursor, the last entry covered now, that is the end, the pool is large and its partition
--        has lost nothing), (number and pool of each step that was read), step, step, …}
local each = require('each')
local gates = require('gates')
local outbox = require('outbox')
local work = require('work')

local PAGE = 50

return each(3, function(first, arg)
  local gate_key, outbox_key = KEYS[first + 1], KEYS[first + 2]
  local name, known_era, after, reads_on, incarnation, at = struct.unpack('>c16I4I7BBc0', arg)
  local gate, cursor, synced, lost =
    unpack(redis.call('HMGET', gate_key, 'gate', 'cursor:mirror', 'synced', 'lost:mirror'))
  local era, delivered = gate and gates.unpack(gate).era or 0, tonumber(cursor) or 0
  if era ~= known_era then
    after, reads_on, at = 0, 1, #arg + 1
  end

  local reply, names = { '', '' }, {}
  local function read(from, to)
    local entries = redis.call('XRANGE', outbox_key, outbox.id(from), to, 'COUNT', PAGE)
    for _, entry in ipairs(entries) do
      local kind, step = unpack(entry[2])
      local its_pool = kind == 'step' and select(4, struct.unpack(layout('entry step'), step))
      work.spent = work.spent + work.READ + #step * work.BYTES
      reply[#reply + 1] = its_pool == name and step or nil
      names[#names + 1] = its_pool and to == '+' and struct.pack('>I7', outbox.number(entry)) .. its_pool or nil
    end
    return entries
  end

  while at <= #arg do
    local number
    number, at = struct.unpack('>I7', arg, at)
    if number > delivered then
      read(number, outbox.id(number))
    end
  end
  local is_at_end = false
  while reads_on == 1 and not is_at_end do
    local entries = read(math.max(after, delivered) + 1, '+')
    after, is_at_end = entries[1] and outbox.number(entries[#entries]) or after, #entries < PAGE
    reads_on = work.spent < work.BUDGET and 1 or 0
  end

  local meta = redis.call('HGET', KEYS[first + 3], 'm')
  local is_whole = meta and select(2, struct.unpack(layout('pool:large'), meta)) == 1
    and synced == string.format('%d:%s:%s', era, incarnation, lost or '0')
    and outbox.lost(gate_key, outbox_key, delivered) == 0
  reply[1] = struct.pack('>I4I7I7BB', era, delivered, after, is_at_end and 1 or 0, is_whole and 1 or 0)
  reply[2] = table.concat(names)
  return reply
end)
