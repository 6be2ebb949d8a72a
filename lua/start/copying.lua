-- A copy of a start or a resume with an Idempotency-Key gets the first one's session, and changes nothing else.
local admission = require('start.admission')
local attributes = require('attributes')
local copies = require('copies')
local endings = require('endings')
local pools = require('pools')
local sessions = require('sessions')
local slots = require('slots')
local tokens = require('tokens')

local copying = {}

-- A resume since the first may have had the rules judge another title, or other attributes.
local function is_as_judged(slot, start)
  local stored = attributes.read(slot.attributes)
  for name, value in pairs(attributes.read(start.given)) do
    if stored[name] ~= value then
      return false
    end
  end
  if not (start.wish and stored[Attribute.TITLE]) then
    return true
  end
  local _, title = struct.unpack(layout('judged_title'), stored[Attribute.TITLE])
  return title == tokens.title(start.wish)
end

-- Where the first one's answer no longer holds, the reply has its ID and says that no slot is taken.
function copying.answer(pool, start)
  local name = copies.name(start.applicant.handle)
  local same = name and slots.with_fingerprint(pool, start.applicant.fingerprint)
  local first = same and copies.name(same.handle) == name and same.handle or name and endings.of(pool, name)
  -- The node's own second try is no copy.
  if not first or first == start.applicant.handle and slots.get(pool, first) then
    return nil
  end
  local is_resume = first == start.id.handle
  local id = is_resume and start.id or { handle = first, slot = first, generation = 0 }
  local slot, session, ending = sessions.find(pool, id)
  if slot and is_as_judged(slot, start) then
    -- Its certificate counts from now, and the new revision keeps the first one's node from withdrawing it.
    sessions.hear(pool, slot, session, start.applicant.via)
    sessions.change(pool, slot)
    return admission.confirm(pool, start, session, is_resume)
  elseif ending ~= Reason.Expired then
    return pools.commit(pool, 'admitted',
      struct.pack(layout('admitted admitted_start'), first, id.generation, is_resume and 1 or 0, start.shown, 0, 0, 0))
  end
end

-- A resumed session has the handle of an earlier request.
function copying.note_resume(pool, start)
  local name = copies.name(start.applicant.handle)
  if name and start.session.handle == start.id.handle then
    endings.keep(pool, name, start.id.handle)
  end
end

return copying
