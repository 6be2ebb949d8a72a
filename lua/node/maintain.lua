#!lua flags=allow-oom
-- Keeps a partition's gate in step with the routing table, notices outages and restarts, forgets old
-- endings, trims the outbox, and names pools that are due for sweeping.
--
-- KEYS     gate, expiry index, outbox, endings, older endings
-- ARGV[1]  serving, epoch, last finished routing change, there is a mirror, how long endings are kept (µs),
--          grace (µs), most pools to name, reprieve, peers (tag; 0 for not heard, else 1 and how many
--          hundredths of a second ago), then consumers' names
-- ARGV     the deadline that was granted (µs, 0 for none)
-- reply    {} when there is no gate; else {status, due pools, the gate's fields}, where status is
--          now, restarted, the gate is new, replicas, and per consumer: backlog, time of its oldest entry
local clock = require('clock')
local each = require('each')
local gates = require('gates')
local logins = require('logins')
local outbox = require('outbox')

-- What the vouches of other nodes ask for: lapses wait a moment, or every session counts as heard.
local WAIT, HEAR_ALL = 1, 2
local GLOBAL_STORE = 0
local REPLICA_MISSED = 30 * clock.SECOND

local now = clock.now
local serving, epoch, finished, mirrored, keep_endings, grace, most, reprieve, peers, at =
  struct.unpack('>BI4I7BI7I7I2BBc0', ARGV[1])
-- Redis is slow to make text of a number.
local now_text, most_text = string.format('%d', now), tostring(most)
local consumers = {}
while at <= #ARGV[1] do
  consumers[#consumers + 1], at = struct.unpack('Bc0', ARGV[1], at)
end

-- Where INFO is not allowed, every gap counts as a restart.
local info = redis.pcall('INFO', 'server', 'replication')
info = type(info) == 'string' and info or ''
local process = string.match(info, 'run_id:(%x+)')
local replicas = math.min(tonumber(string.match(info, 'connected_slaves:(%d+)')) or 0, 255)

-- Eras count on from the clock, so that a registry that comes back empty or from a snapshot repeats none.
local era_of_now = math.floor(now / clock.SECOND)

local function void_pools(keys, gate, fields)
  gate.base, gate.era, gate.since = gate.era + 1, gate.era + 2, now
  redis.call('UNLINK', keys.endings, keys.older_endings, logins.key(keys.gate))
  for name in pairs(fields) do
    if string.find(name, '^slots:') or string.find(name, '^guests:') then
      redis.call('HDEL', keys.gate, name)
    end
  end
end

-- Nothing that was dated before the clock was set back can be compared with it now.
local function forget_times(keys, gate, fields)
  gate.deadline, fields.rotated = math.min(gate.deadline, 1), now
  redis.call('HSET', keys.gate, 'rotated', now)
  for name in pairs(fields) do
    if name == 'stalled' or string.find(name, '^heard:') or string.find(name, '^silent:') then
      fields[name] = nil
      redis.call('HDEL', keys.gate, name)
    end
  end
end

-- Returns whether the data may have gone back in time.
local function serve(keys, gate, fields, granted)
  local away = now - gate.maintained
  local restarted = gate.maintained > 0 and (process or '') ~= fields.process or not process and away > gates.GAP
  if away < 0 then
    forget_times(keys, gate, fields)
  end
  -- Only a node of another region, in the wrong Redis, releases a gate in the epoch that it is served in.
  if epoch > gate.epoch or gate.state == gates.RELEASED then
    void_pools(keys, gate, fields)
    gate.state, gate.epoch, gate.deadline, gate.loading = gates.OPEN, epoch, 0, mirrored == 1
  elseif restarted and mirrored == 1 then
    gate.era, gate.loading, gate.deadline = math.max(gate.era + 1, era_of_now), true, 0
    -- The mirror no longer knows what ended after a snapshot this old, so nothing of it can be trusted.
    if away > keep_endings then
      void_pools(keys, gate, fields)
      local last = redis.call('XREVRANGE', keys.outbox, '+', '-', 'COUNT', 1)[1]
      fields['cursor:mirror'] = last and outbox.number(last) or fields['cursor:mirror']
      redis.call('HSET', keys.gate, 'cursor:mirror', fields['cursor:mirror'] or 0)
    end
  end
  if restarted or away > gates.GAP or gates.refusal(gate, now) or reprieve == HEAR_ALL then
    gate.floor = now
  elseif away > gates.STALL or reprieve == WAIT then
    redis.call('HSET', keys.gate, 'stalled', now)
  end
  if gate.state == gates.CLOSED and finished >= tonumber(fields.closed_for) then
    gate.state = gates.OPEN
  end
  gate.deadline = math.max(gate.deadline, granted)
  return restarted
end

-- While a peer is silent, and for no longer than the grace, its travellers count as heard. One party that is out of
-- reach is dead, or knows that it is alone. Two may be passing each other vouches that never come here.
local function note_peers(gate, fields, changes)
  local out_of_reach = 0
  for i = 1, #peers, 2 do
    local tag, heard = struct.unpack('BB', peers, i)
    local name = 'heard:' .. tag
    local silence = now - (tonumber(fields[name]) or now)
    if silence > gates.GAP and silence < grace then
      changes[#changes + 1], changes[#changes + 2] = 'silent:' .. tag, now
      out_of_reach = out_of_reach + 1
    end
    -- The vouch of a peer that has just fallen silent is still on its way.
    if tag ~= GLOBAL_STORE and silence > 2 * gates.STALL and silence < 2 * gates.GAP then
      changes[#changes + 1], changes[#changes + 2] = 'stalled', now
    end
    if heard > 0 or silence == 0 then
      local age = math.min(silence, math.max(heard - 1, 0) * clock.SECOND / 100)
      changes[#changes + 1], changes[#changes + 2] = name, age > 0 and now - age or now_text
    end
  end
  if out_of_reach > 1 then
    gate.floor = now
  end
end

-- A replica that has left may be the primary now, so it is missed for a while.
local function note_replicas(fields, changes)
  local noted, seen_at = tonumber(fields.replicas) or 0, tonumber(fields.replicas_at) or 0
  local is_forgotten = fields.process ~= (process or '') or math.abs(now - seen_at) > REPLICA_MISSED
  if noted + replicas > 0 and (replicas >= noted or is_forgotten) then
    changes[#changes + 1], changes[#changes + 2] = 'replicas', replicas
    changes[#changes + 1], changes[#changes + 2] = 'replicas_at', now_text
  end
end

local function rotate_endings(keys, fields, changes)
  if now - (tonumber(fields.rotated) or 0) >= keep_endings then
    redis.call('UNLINK', keys.older_endings)
    if redis.call('EXISTS', keys.endings) == 1 then
      redis.call('RENAME', keys.endings, keys.older_endings)
    end
    changes[#changes + 1], changes[#changes + 2] = 'rotated', now
  end
end

local function trim_outbox(keys, fields)
  local trimmed = tonumber(fields.trimmed) or 0
  local newest = redis.call('XREVRANGE', keys.outbox, '+', '-', 'COUNT', '1')[1]
  local last = newest and outbox.number(newest) or trimmed
  local status, read_by_all = '', last
  for _, consumer in ipairs(consumers) do
    local cursor, oldest = tonumber(fields['cursor:' .. consumer]) or trimmed, now
    if cursor < last then
      local entries
      entries, cursor = outbox.unread(keys.gate, keys.outbox, consumer, cursor, 1)
      oldest = select(3, struct.unpack(layout('entry'), entries[1][2][2]))
    end
    status = status .. struct.pack('>I7I7', math.max(last - cursor, 0), oldest)
    read_by_all = math.min(read_by_all, cursor)
  end
  if read_by_all > trimmed then
    outbox.trim(keys.gate, keys.outbox, read_by_all)
  end
  return status
end

local function due_pools(keys)
  return table.concat(redis.call('ZRANGEBYSCORE', keys.index, '0', now_text, 'LIMIT', '0', most_text))
end

return each(5, function(first, arg)
  local keys = { gate = KEYS[first + 1], index = KEYS[first + 2], outbox = KEYS[first + 3],
    endings = KEYS[first + 4], older_endings = KEYS[first + 5] }
  local stored, fields = redis.call('HGETALL', keys.gate), {}
  for i = 1, #stored, 2 do
    fields[stored[i]] = stored[i + 1]
  end
  if not fields.gate and serving == 0 then
    return {}
  end
  local gate = fields.gate and gates.unpack(fields.gate) or { epoch = 0, era = era_of_now, maintained = 0, floor = 0 }

  -- A node whose routing table is behind the gate changes nothing about it.
  local restarted, changes, era_before = false, {}, fields.gate and gate.era
  if epoch >= gate.epoch then
    if serving == 1 then
      restarted = serve(keys, gate, fields, (struct.unpack('>I7', arg)))
      note_peers(gate, fields, changes)
      note_replicas(fields, changes)
      rotate_endings(keys, fields, changes)
    elseif gate.state ~= gates.RELEASED then
      void_pools(keys, gate, fields)
      gate.state, gate.epoch, gate.loading = gates.RELEASED, epoch, false
    end
    gate.maintained = now
    if fields.process ~= (process or '') then
      changes[#changes + 1], changes[#changes + 2] = 'process', process or ''
    end
  end
  local backlogs = trim_outbox(keys, fields)
  local packed = gates.pack(gate)
  redis.call('HSET', keys.gate, 'gate', packed, unpack(changes))

  -- In an ordinary round the node needs no other news, and of two fields with one name it takes the later.
  local is_ordinary = gate.era == era_before and fields.process == (process or '')
  stored[#stored + 1], stored[#stored + 2] = 'gate', packed
  return {
    struct.pack('>I7BBB', now, restarted and 1 or 0, fields.gate and 0 or 1, replicas) .. backlogs,
    most > 0 and gates.allows_sweeps(gate, now) and due_pools(keys) or '',
    is_ordinary and stored or redis.call('HGETALL', keys.gate),
  }
end)
