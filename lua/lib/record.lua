-- A session's packed record. With a short device name it stays within the 64 bytes that keep a
-- Redis hash compact. `device` is packed by the node and never looked into here.
-- `Flag` in src/model/session.rs explains the flags.
local clock = require('clock')

local record = {}

function record.unpack(handle, packed)
  local seen, started, generation, revision, flags, via, fingerprint, holder, rest =
    struct.unpack(layout('record'), packed)
  local last, ttl, attributes, borrowed_until = #packed, nil, nil, nil
  if has_flag(flags, Flag.Borrowed) then
    borrowed_until = struct.unpack(layout('borrowed'), packed, last - 6)
    last = last - 7
  end
  if has_flag(flags, Flag.OwnTtl) then
    local seconds = struct.unpack(layout('own_ttl'), packed, last - 3)
    ttl, last = seconds * clock.SECOND, last - 4
  end
  if has_flag(flags, Flag.Attributes) then
    local first = last - 1 - struct.unpack('>I2', packed, last - 1)
    attributes, last = string.sub(packed, first, last - 2), first - 1
  end
  return {
    handle = handle, seen = seen, started = started, generation = generation, revision = revision,
    flags = flags, via = via, fingerprint = fingerprint, holder = holder, ttl = ttl,
    device = string.sub(packed, rest, last), attributes = attributes, borrowed_until = borrowed_until,
  }
end

function record.pack(session)
  local rest = session.device
  if session.attributes then
    rest = rest .. session.attributes .. struct.pack('>I2', #session.attributes)
  end
  if session.ttl then
    rest = rest .. struct.pack(layout('own_ttl'), session.ttl / clock.SECOND)
  end
  if session.borrowed_until then
    rest = rest .. struct.pack(layout('borrowed'), session.borrowed_until)
  end
  return struct.pack(layout('record rest'), session.seen, session.started, session.generation, session.revision,
    session.flags, session.via, session.fingerprint, #session.holder, session.holder, rest)
end

-- Reads a device that asks for a session from a script's argument.
function record.applicant(arg, at, now)
  local handle, via, fingerprint, holder, device, rest = struct.unpack(layout('applicant'), arg, at)
  return {
    handle = handle, seen = now, started = now, generation = 0, revision = 0,
    flags = 0, via = via, fingerprint = fingerprint, holder = holder, device = device,
  }, rest
end

function record.has(session, flag)
  return math.floor(session.flags / flag) % 2 == 1
end

function record.set(session, flag)
  if not record.has(session, flag) then
    session.flags = session.flags + flag
  end
end

function record.set_ttl(session, seconds)
  record.set(session, Flag.OwnTtl)
  session.ttl = seconds * clock.SECOND
end

function record.set_attributes(session, attributes)
  record.set(session, Flag.Attributes)
  session.attributes = attributes
end

-- Nil makes it an ordinary session again.
function record.set_borrowed(session, borrowed_until)
  record.set(session, Flag.Borrowed)
  session.flags, session.borrowed_until = session.flags - (borrowed_until and 0 or Flag.Borrowed), borrowed_until
end

function record.is_borrowed(session, now)
  return (session.borrowed_until or 0) > now
end

-- Several sessions in one string: a group's members, or a page of a listing.
function record.pack_all(sessions)
  local parts = {}
  for i, session in ipairs(sessions) do
    local packed = record.pack(session)
    parts[i] = struct.pack(layout('named_record'), session.handle, #packed, packed)
  end
  return table.concat(parts)
end

function record.unpack_all(bytes)
  local sessions, at = {}, 1
  while at <= #bytes do
    local handle, packed
    handle, packed, at = struct.unpack(layout('named_record'), bytes, at)
    sessions[#sessions + 1] = record.unpack(handle, packed)
  end
  return sessions
end

return record
