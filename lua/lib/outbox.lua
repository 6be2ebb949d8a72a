-- Consumers' places in a partition's outbox. Entry IDs count 0-1, 0-2, …
--
-- Entries that are missing before the first are lost. Those that are missing further on were replaced by later ones.
local outbox = {}

function outbox.number(entry)
  return tonumber(string.sub(entry[1], 3))
end

function outbox.id(number)
  return string.format('0-%d', number)
end

function outbox.first_number(outbox_key)
  local entry = redis.call('XRANGE', outbox_key, '-', '+', 'COUNT', 1)[1]
  return entry and outbox.number(entry) or 0
end

-- How many entries after a cursor the outbox's bound has pushed out.
function outbox.lost(gate_key, outbox_key, cursor)
  local trimmed, replaced = unpack(redis.call('HMGET', gate_key, 'trimmed', 'replaced'))
  local spared = cursor >= (tonumber(trimmed) or 0) and tonumber(replaced) or 0
  return math.max(outbox.first_number(outbox_key) - 1 - math.max(cursor, spared), 0)
end

-- Up to `most` entries after the consumer's cursor, and that cursor. Entries that are lost are counted, once.
function outbox.unread(gate_key, outbox_key, consumer, cursor, most)
  local entries = redis.call('XRANGE', outbox_key, outbox.id(cursor + 1), '+', 'COUNT', most)
  local before = entries[1] and outbox.number(entries[1]) - 1 or cursor
  local lost = before > cursor and outbox.lost(gate_key, outbox_key, cursor) or 0
  if lost > 0 then
    redis.call('HINCRBY', gate_key, 'lost:' .. consumer, lost)
    redis.call('HSET', gate_key, 'cursor:' .. consumer, before)
  end
  return entries, lost > 0 and before or cursor
end

-- Removes what all consumers have read. The gate's field `replaced` says up to where nothing is lost after that.
function outbox.trim(gate_key, outbox_key, read_by_all)
  redis.call('XTRIM', outbox_key, 'MINID', outbox.id(read_by_all + 1))
  local replaced = math.max(outbox.first_number(outbox_key) - 1, read_by_all)
  redis.call('HSET', gate_key, 'trimmed', read_by_all, 'replaced', replaced)
end

-- For an entry that says only what a slot holds now. Of such entries two stay: the newest, and the oldest that the
-- mirror lacks, so that a slot which changes all the time gets there too. Their numbers are beside its data.
function outbox.replace_earlier(pool, handle, id)
  local field, newest = handle .. 'e', outbox.number({ id })
  local stored, kept = redis.call('HGET', pool.data, field), newest
  if stored then
    local older, newer = struct.unpack(layout('outbox_changes'), stored)
    local cursor, trimmed = unpack(redis.call('HMGET', pool.gate_key, 'cursor:mirror', 'trimmed'))
    local gone = tonumber(trimmed) or 0
    local delivered = math.max(tonumber(cursor) or 0, gone)
    kept = older > delivered and older or newer > delivered and newer or newest
    local first = newer > gone and outbox.first_number(pool.outbox) or newest
    for _, number in ipairs({ older, newer }) do
      if number ~= kept and number > first then
        -- A user who may not do this only has a longer outbox.
        redis.pcall('XDEL', pool.outbox, outbox.id(number))
      end
    end
  end
  redis.call('HSET', pool.data, field, struct.pack(layout('outbox_changes'), kept, newest))
end

return outbox
