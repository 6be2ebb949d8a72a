-- Follows a session's playback tokens, to notice when two devices each renew their own.
--
-- A token is known by its stamp, which is later than that of its parent, the token that it renews. A heartbeat's mark
-- names the token that it presented, and that one's parent. Marks may be missing, late or repeated.
--
-- last, last_parent   the newest token of the line of renewals that is followed
-- rival               that of a line which has forked from it, or 0
-- forked              the later of the two tokens that showed the fork
-- turns               1 when one line has presented a token that was issued since then, and 2 when the other has too
-- newest_title, newest_since   the checksum of the title that a start named last, and when
--
-- One device never gets to 2: a lost answer's token is not presented, and a line that it has left gets no later token.
-- The trail is the pool's field of the handle and 't'. It is not mirrored, and begins afresh after a failover.
local trail = { SHARED = 2, REPORTED = 3 }

-- In place of the turns, while the rival is so old that it may be an earlier token of the followed line. If it is,
-- its successors come to `forked`. Those of a slower device pass it by.
local UNSURE = 4

local function step(last, last_parent, rival, forked, turns, presented, parent)
  local is_third_line = parent > 0 and parent < rival
  if presented == last or presented == rival then
    return last, last_parent, rival, forked, turns
  elseif parent == last then
    local has_gone_on = rival > 0 and presented > forked
    return presented, parent, rival, forked, turns == UNSURE and 0 or has_gone_on and 1 or turns
  elseif parent == rival and rival > 0 then
    if presented < forked then
      -- A request that was on its way when the line was given up.
      return last, last_parent, presented, forked, turns
    elseif presented == forked then
      return last, last_parent, 0, 0, 0
    elseif turns == UNSURE then
      return presented, parent, last, presented, 0
    end
    return presented, parent, last, forked, turns + 1
  elseif presented <= last_parent then
    if is_third_line then
      return last, last_parent, rival, forked, turns
    end
    return last, last_parent, presented, last, UNSURE
  elseif parent > last then
    -- It may be a later token of this very line, after steps that were answered without the home.
    return presented, parent, 0, 0, 0
  elseif is_third_line and rival < presented then
    return presented, parent, rival, forked, turns
  end
  -- A new fork. One that a resume makes does not wipe out a turn, or resuming would hide a device.
  turns = parent == 0 and turns == 1 and 1 or 0
  if presented < last then
    return last, last_parent, presented, last, turns
  end
  return presented, parent, last, presented, turns
end

local function read(stored)
  if stored then
    return struct.unpack(layout('trail'), stored)
  end
  return 0, 0, 0, 0, 0, 0, 0
end

-- Reads a mark from a script's argument. Returns the new trail, its turns, and whether the session has gone on to
-- another title. With `reports`, sharing counts as reported from then on.
function trail.after(stored, arg, at, reports)
  local presented, parent, title_since, title = struct.unpack(layout('mark'), arg, at)
  local last, last_parent, rival, forked, turns, newest_since, newest_title = read(stored)
  if turns ~= trail.SHARED and turns ~= trail.REPORTED then
    last, last_parent, rival, forked, turns = step(last, last_parent, rival, forked, turns, presented, parent)
  end
  if title_since >= newest_since then
    newest_since, newest_title = title_since, title
  end
  local kept = reports and turns == trail.SHARED and trail.REPORTED or turns
  local packed = struct.pack(layout('trail'), last, last_parent, rival, forked, kept, newest_since, newest_title)
  return packed, turns, title ~= newest_title
end

-- A resume names the session's title. A player that went on renewing the last one would escape the rules.
function trail.retitle(pool, handle, since, title)
  local last, last_parent, rival, forked, turns = read(redis.call('HGET', pool.key, handle .. 't'))
  redis.call('HSET', pool.key, handle .. 't',
    struct.pack(layout('trail'), last, last_parent, rival, forked, turns, since, title))
end

return trail
