-- Consumers' places in a partition's outbox. Entry IDs count 0-1, 0-2, …, so a gap is a loss.
local outbox = {}

function outbox.number(entry)
  return tonumber(string.sub(entry[1], 3))
end

-- Up to `most` entries after the consumer's cursor, and that cursor. Entries that the outbox's bound
-- has pushed out are counted as lost, once.
function outbox.unread(gate_key, outbox_key, consumer, cursor, most)
  local entries = redis.call('XRANGE', outbox_key, string.format('0-%d', cursor + 1), '+', 'COUNT', most)
  local lost = entries[1] and outbox.number(entries[1]) - 1 - cursor or 0
  if lost > 0 then
    redis.call('HINCRBY', gate_key, 'lost:' .. consumer, lost)
    redis.call('HSET', gate_key, 'cursor:' .. consumer, cursor + lost)
  end
  return entries, cursor + lost
end

return outbox
