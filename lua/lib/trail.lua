-- Follows a session's playback tokens, to notice when two devices each renew their own.
--
-- A token is known by its stamp, which is later than that of the token it renews. A heartbeat's mark names the token
-- that it presented and the one that it gets. Marks may be missing, late or repeated, and answers may be lost.
--
-- last    the newest token on the line that was heard last, and `parent` the one that it renews
-- rival   a token that neither renews `last` nor is renewed by it, however indirectly; 0 for none
-- turns   how often the heartbeats have changed between the two lines
-- newest_title, newest_since   the checksum of the title that a start named last, and when
--
-- A lost answer leaves a rival that nobody ever presents. A client that mixes up two answers makes two turns.
-- The trail is the pool's field of the handle and 't'. It is not mirrored, and begins afresh after a failover.
local trail = { SHARED = 3, REPORTED = 4 }

local function step(parent, last, rival, turns, presented, issued)
  if presented == last then
    return presented, issued, rival, rival > 0 and math.max(turns, 1) or 0
  elseif presented == rival then
    return presented, issued, last, turns + 1
  elseif issued <= parent or issued == last then
    -- It may be an earlier step of this very line.
    return parent, last, rival, turns
  elseif presented > last then
    -- It may be a later one, after steps that were answered without the home.
    return presented, issued, 0, 0
  elseif presented < rival and rival < issued then
    -- A third line does not hide the second.
    return presented, issued, rival, turns
  end
  return presented, issued, last, 0
end

-- Reads a mark from a script's argument. Returns the new trail, its turns, and whether the session has gone on to
-- another title. With `reports`, sharing counts as reported from then on.
function trail.after(stored, arg, at, reports)
  local presented, issued, title_since, title = struct.unpack(layout('mark'), arg, at)
  local parent, last, rival, turns, newest_since, newest_title = 0, 0, 0, 0, 0, 0
  if stored then
    parent, last, rival, turns, newest_since, newest_title = struct.unpack(layout('trail'), stored)
  end
  if turns < trail.SHARED then
    parent, last, rival, turns = step(parent, last, rival, turns, presented, issued)
  end
  if title_since >= newest_since then
    newest_since, newest_title = title_since, title
  end
  local kept = reports and turns == trail.SHARED and trail.REPORTED or turns
  local packed = struct.pack(layout('trail'), parent, last, rival, kept, newest_since, newest_title)
  return packed, turns, title ~= newest_title
end

-- A resume names the session's title. A player that went on renewing the last one would escape the rules.
function trail.retitle(pool, handle, title)
  local stored = redis.call('HGET', pool.key, handle .. 't')
  local parent, last, rival, turns = 0, 0, 0, 0
  if stored then
    parent, last, rival, turns = struct.unpack(layout('trail:turns'), stored)
  end
  redis.call('HSET', pool.key, handle .. 't', struct.pack(layout('trail'), parent, last, rival, turns, pool.now, title))
end

return trail
