#!lua flags=allow-oom
-- Deletes the entries that no sink would send, once the mirror has them. It reads each entry once.
--
-- KEYS   gate, outbox
-- reply  1 there is more to read; 0 there is not
local each = require('each')
local outbox = require('outbox')
local work = require('work')

local PAGE = 20

local function is_only_for_mirror(field, step)
  if field ~= 'step' then
    return false
  end
  local at = select(-1, struct.unpack(layout('entry step'), step))
  local kind, _, _, _, _, _, after = struct.unpack(layout('event'), step, at)
  return kind == Event.Changed and after > #step
end

return each(2, function(first)
  local gate_key, key = KEYS[first + 1], KEYS[first + 2]
  local cursor, sifted = unpack(redis.call('HMGET', gate_key, 'cursor:mirror', 'sifted'))
  -- The first entry stays, because a gap before it would count as a loss. So does the last, for its number.
  local began, last = math.max(tonumber(sifted) or 0, outbox.first_number(key)), (tonumber(cursor) or 0) - 1
  local done = began
  while began > 0 and done < last and work.spent < work.BUDGET do
    local entries = redis.call('XRANGE', key, outbox.id(done + 1), outbox.id(last), 'COUNT', PAGE)
    for _, entry in ipairs(entries) do
      work.spent = work.spent + work.WRITE + #entry[2][2] * work.BYTES
      if is_only_for_mirror(unpack(entry[2])) then
        redis.pcall('XDEL', key, entry[1])
      end
    end
    done = #entries == PAGE and outbox.number(entries[PAGE]) or last
  end
  if done > began then
    redis.call('HSET', gate_key, 'sifted', done)
  end
  return done > began and done < last and 1 or 0
end)
