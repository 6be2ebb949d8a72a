#!lua flags=allow-oom
-- Revokes one slot by its handle, or a page of all slots. A registry that waits for its lease may
-- do this too, if ARGV says so.
--
-- ARGV   handle (zeros for all); handle to spare; started after, and admitted up to (µs); even when fenced;
--        holder whose sessions may be ended (empty for any); tag of the only login to end (empty for any);
--        end those of no known login too; that time binds only starts which arrive late;
--        its number, if it is to act once
-- reply  done (the ending that stands, if the one handle had ended before); not_yours;
--        again (go on after this start time)
local endings = require('endings')
local holders = require('holders')
local late = require('late')
local logins = require('logins')
local pools = require('pools')
local receipts = require('receipts')
local record = require('record')
local sessions = require('sessions')
local slots = require('slots')

local ALL = string.rep('\0', 16)

-- Slots that may be meant, and the start to go on after if more may follow.
local function candidates(pool, from, holder, only_login)
  if pool.large == 1 and holder ~= '' then
    return holders.page(pool, holder, from, sessions.MOST)
  end
  local found = pool.large == 1 and only_login and slots.of_login(pool, only_login, sessions.MOST)
  if found then
    return found
  end
  return slots.page(pool, from, sessions.MOST)
end

return pools.each({ fenced = true }, function(pool, arg, at)
  local handle, spared, from, to, even_fenced, holder, login, or_unknown, covers_all, number =
    struct.unpack('>c16c16I7I7BBc0Bc0BBBc0', arg, at)
  if even_fenced == 0 and pool.now > pool.gate.deadline then
    return { 'fenced' }
  end

  if handle ~= ALL then
    local slot = slots.get(pool, handle)
    if not slot then
      local ending = endings.of(pool, handle)
      if not ending then
        late.note_revocation(pool, handle, spared, to, holder)
      end
      return pools.commit(pool, 'done', ending or '')
    elseif holder ~= '' and slot.holder ~= holder then
      return pools.commit(pool, 'not_yours')
    end
    sessions.end_slot(pool, slot, Reason.Revoked)
    return pools.commit(pool, 'done')
  end

  if receipts.has(pool, number) then
    receipts.leave(pool, number)
    return pools.commit(pool, 'done')
  end
  local page, after = candidates(pool, from, holder, login ~= '' and or_unknown == 0 and login)
  for _, slot in ipairs(page) do
    local is_earlier = covers_all == 1 or math.min(slot.started, late.minted_at(slot.handle)) <= to
    local is_held = holder == '' or slot.holder == holder
    local is_of_login = login == '' or logins.tag(slot.handle) == login
      or or_unknown == 1 and not record.has(slot, Flag.Login)
    if is_earlier and slot.handle ~= spared and is_held and is_of_login then
      sessions.end_slot(pool, slot, Reason.Revoked)
    end
    if sessions.has_done_enough(pool) then
      after = slot.started
      break
    end
  end
  if after then
    return pools.commit(pool, 'again', struct.pack('>I7', after))
  end
  receipts.leave(pool, number)
  if login == '' or or_unknown == 1 then
    late.note_revocation(pool, handle, spared, to, holder)
  end
  return pools.commit(pool, 'done')
end)
