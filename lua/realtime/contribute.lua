#!lua flags=allow-oom
-- Sets what a contributor adds to members of one topic, and moves the totals by the difference.
-- The counts are absolute, so a step that is repeated changes nothing.
--
-- KEYS     book, share, own totals, changes, occupied topics, topic, last seen, outbox, postponed announcements
-- ARGV[1]  the most entries that the outbox holds
-- ARGV     contributor; only if it was last heard at this time (µs, 0 for regardless); announce; listed;
--          announce the count; how long to keep last seen (ms, 0 for not); topic;
--          then members: name, weight, count, info
-- reply    1 done; 0 the contributor has been heard since
local clock = require('clock')
local each = require('each')

local FORMAT, MODULUS = 1, 2 ^ 32
-- As in Pusher: a departure is announced once it has lasted, and a crowd's count only now and then.
local DEPARTURE, CROWD, CROWD_COUNT = 3 * clock.SECOND, 100, 5 * clock.SECOND
local KEEP_POSTPONED_MS = 600000

-- A total is stored as its count, then the member's info. Whoever came last has said what the info is.
-- Returns the count before and after, and whether a member that stays has other info now.
local function move(key, field, change, info)
  local stored = redis.call('HGET', key, field)
  local before = stored and struct.unpack('>I4', stored) or 0
  local after, known = math.max(before + change, 0), stored and string.sub(stored, 5)
  if change < 0 and known then
    info = known
  end
  if after == 0 then
    redis.call('HDEL', key, field)
  else
    redis.call('HSET', key, field, struct.pack('>I4', after) .. info)
  end
  return before, after, known and known ~= info
end

-- `announce.lua` takes it from there.
local function postpone(postponed, field, due)
  redis.call('ZADD', postponed, 'NX', due, field)
  redis.call('PEXPIRE', postponed, KEEP_POSTPONED_MS)
end

-- Says whether a channel's arrival or departure is left out for now. An arrival cancels a departure that waits.
local function is_withheld(postponed, field, has_arrived, due)
  if has_arrived then
    return redis.call('ZREM', postponed, field) == 1
  end
  postpone(postponed, field, due)
  return true
end

local function add_to_sum(book, field, amount)
  redis.call('HSET', book, field, ((tonumber(redis.call('HGET', book, field)) or 0) + amount) % MODULUS)
end

return each(9, function(first, arg, item)
  local book, share, own, changes, occupied, totals, last_seen, outbox, postponed = unpack(KEYS, first + 1, first + 9)
  local contributor, heard, announce, listed, counted, keep_seen, topic, at = struct.unpack('>Bc0I7BBBI6I2c0', arg)
  if heard > 0 and tonumber(redis.call('HGET', book, 'heard:' .. contributor)) ~= heard then
    return 0
  end

  local now, is_node = clock.now + item, string.sub(contributor, 1, 1) == 'n'
  local packed_topic = struct.pack(layout('topic'), #topic, topic)
  local was_hidden = keep_seen > 0 and redis.call('HEXISTS', totals, 'hidden') == 1
  local sum, changed, crossings, has_crossed = 0, {}, {}, false
  while at <= #arg do
    local member, weight, count, info
    member, weight, count, info, at = struct.unpack('>I2c0I4I4I2c0', arg, at)
    local field = packed_topic .. member
    local change = count - (tonumber(redis.call('HGET', share, field)) or 0)
    if change ~= 0 or count > 0 and info ~= '' then
      if count == 0 then
        redis.call('HDEL', share, field)
      else
        redis.call('HSET', share, field, count)
      end
      sum = (sum + weight * change) % MODULUS
      if is_node then
        move(own, field, change, info)
        redis.call('ZADD', changes, now, field)
      end
      local before, after, is_described_anew = move(totals, member, change, info)
      if before == 0 or after == 0 then
        has_crossed = true
        -- A channel is vacated after its last member has gone.
        local due = now + DEPARTURE + (member == '' and 1 or 0)
        if not (announce == 1 and listed == 1 and is_withheld(postponed, field, after > 0, due)) then
          crossings[#crossings + 1] = struct.pack(layout('crossing'), #member, member, after > 0 and 1 or 0)
        end
      end
      if announce == 1 and counted == 1 and member == '' then
        postpone(postponed, packed_topic .. '#', now + (after > CROWD and CROWD_COUNT or 0))
      end
      if before == 0 or after == 0 or member == '' or is_described_anew then
        changed[#changed + 1] = struct.pack('>I2c0', #member, member)
      end
    end
  end

  if is_node then
    add_to_sum(book, 'sum', sum)
  end
  if redis.call('EXISTS', share) == 0 then
    redis.call('HDEL', book, 'heard:' .. contributor, 'sum:' .. contributor)
  else
    add_to_sum(book, 'sum:' .. contributor, sum)
    redis.call('HSET', book, 'heard:' .. contributor, heard > 0 and heard or now)
  end
  if #changed > 0 then
    redis.call('PUBLISH', 'hw1:topic:' .. topic, '\1' .. table.concat(changed))
  end
  if not has_crossed then
    return 1
  end

  if listed == 1 and redis.call('EXISTS', totals) == 1 then
    redis.call('ZADD', occupied, 0, topic)
  elseif listed == 1 then
    redis.call('ZREM', occupied, topic)
  end
  if was_hidden or keep_seen > 0 and redis.call('HEXISTS', totals, 'hidden') == 1 then
    redis.call('DEL', last_seen)
  elseif keep_seen > 0 then
    redis.call('SET', last_seen, struct.pack('>I7', now), 'PX', keep_seen)
  end
  if announce == 1 and #crossings > 0 then
    -- The header is a step's, so that the age of any entry is read in one way.
    local entry = struct.pack(layout('entry'), FORMAT, 0, now) .. packed_topic .. table.concat(crossings)
    redis.call('XADD', outbox, 'MAXLEN', '~', ARGV[1], '0-*', 'ledger', entry)
  end
  return 1
end)
