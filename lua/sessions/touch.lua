#!lua flags=allow-oom
-- Looks a session up, and may record a heartbeat, mark it as watched, or read it.
--
-- ARGV   ID, tag of the region it came through, extend, watch, read, awaited (the ID is provisional)
-- reply  done; ended (ending); awaited;
--        found (see found.lua)
local clock = require('clock')
local each = require('each')
local open_gate = require('open_gate')
local plain_session = require('plain_session')
local sizes = require('sizes')
local work = require('work')

-- The read that every page of a site makes.
local function read_plainly(first, arg, item)
  local _, mirrored, ttl, lifetime, handle, slot, generation, via, extend, watch, read =
    struct.unpack(layout('pool_name retention session_id touch:read'), arg)
  local least_era, _, gate_era = open_gate.least_era(KEYS[first + 1], mirrored)
  if not least_era or read == 0 or watch == 1 or slot ~= handle then
    return nil
  end
  local key = KEYS[first + 6]
  local stored = redis.call('HMGET', key, 'm', handle, 'o')
  local asked = { least_era = least_era, ttl = ttl, lifetime = lifetime, via = extend == 1 and via }
  local packed, flags, revision = plain_session(key, handle, generation, stored, asked, clock.now + item)
  if not packed then
    return nil
  elseif asked.via then
    redis.call('HSET', key, handle, packed)
  end
  local owner, data = stored[3] or '', has_flag(flags, Flag.Data) and redis.call('HGET', KEYS[first + 8], handle) or ''
  work.spent = work.spent + work.READ
  local found = struct.pack(layout('found'), handle, #packed, packed, revision, #owner, owner, #data, data)
  return { 'found', found, '', gate_era }
end

local function touch(pool, arg, start)
  local found = require('found')
  local pools = require('pools')
  local record = require('record')
  local sessions = require('sessions')

  local id, at = sessions.id(arg, start)
  local via, extend, watch, read, awaited = struct.unpack(layout('touch'), arg, at)

  local slot, session, ending, on_record = sessions.find(pool, id)
  if not slot then
    return pools.commit(pool, awaited == 1 and not on_record and 'awaited' or 'ended', ending)
  end
  if watch == 1 and not record.has(session, Flag.Watched) then
    record.set(session, Flag.Watched)
    sessions.save(pool, slot)
  end
  if extend == 1 then
    sessions.hear(pool, slot, session, via)
  end
  if read == 0 then
    return pools.commit(pool, 'done')
  end
  return found(pool, slot, session)
end

return each(sizes.POOL_KEYS, function(first, arg, item)
  return read_plainly(first, arg, item) or require('pools').run({}, touch, first, arg, item)
end)
