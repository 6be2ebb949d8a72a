-- What a policy asks of a start beyond its limit, and who stands in that start's way.
--
-- packed_rules       see rules.lua
-- given              the start's attributes; with `keeps_attributes`, a resumed session keeps its others
-- overage            slots beyond the limit
-- per_user           the most slots of one holder, or 0
-- waits              0, or the start wants to JOIN or to LEAVE the queue
-- patience           the silence (s) that loses a place in the queue; 0 when there is no queue
-- longest_line       the most places in it
-- visitors_room      the bytes that the policy's visitors may take in a partition
local attributes = require('attributes')
local record = require('record')
local rules = require('rules')
local sessions = require('sessions')
local slots = require('slots')

local terms = { JOIN = 1, LEAVE = 2 }

-- What refusals and endings call the cap for each user.
local PER_USER = 'max_per_user'

function terms.read(arg, at)
  local packed_rules, given, keeps_attributes, overage, per_user, waits, patience, longest_line, visitors_room =
    struct.unpack(layout('start_terms'), arg, at)
  return {
    packed_rules = packed_rules, given = given, keeps_attributes = keeps_attributes == 1, overage = overage,
    per_user = per_user, waits = waits, patience = patience, longest_line = longest_line, visitors_room = visitors_room,
    has_attributes = packed_rules ~= '' or given ~= '' or overage + per_user > 0,
  }
end

-- The limit as it is shown, and the most slots that may be taken.
function terms.limits(own, limit)
  local most = own.packed_rules ~= '' and rules.MOST_SLOTS or math.huge
  return math.min(limit, most), limit > 0 and math.min(limit + own.overage, most) or 0
end

-- A seat's certificates name its machine and its user, so no other may resume it.
function terms.is_anothers(own, slot, applicant)
  local machine = slot.attributes and attributes.read(slot.attributes)[attributes.MACHINE]
  local asking = machine and attributes.read(own.given)[attributes.MACHINE]
  return asking and (asking ~= machine or slot.holder ~= applicant.holder)
end

-- The attributes that the session gets, as a table. `slot` is the one that it resumes.
function terms.attributes(own, slot)
  local stored = slot and slot.attributes or ''
  local has_rules = own.packed_rules ~= ''
  -- Without rules a start is not asked for attributes, so a resume leaves those from earlier rules as they are.
  local values = attributes.read((own.keeps_attributes or not has_rules) and stored .. own.given or own.given)
  stored = attributes.read(stored)
  values[attributes.LIMIT], values[attributes.OVERAGE] = stored[attributes.LIMIT], stored[attributes.OVERAGE]
  if has_rules then
    values[attributes.UNRULED] = nil
  elseif not (slot and slot.attributes) then
    values[attributes.UNRULED] = ''
  end
  return values
end

-- The handles of the slots that the start frees anyway. `slot` is the one that it resumes.
local function leaving(pool, applicant, slot, chosen)
  local leaves = {}
  for _, other in ipairs(chosen) do
    leaves[other.handle] = true
  end
  local same = not slot and slots.with_fingerprint(pool, applicant.fingerprint)
  if slot or same and #(sessions.members(pool, same) or { same }) == 1 then
    leaves[(slot or same).handle] = true
  end
  return leaves
end

local function staying(all, leaves)
  local found = {}
  for _, slot in ipairs(all) do
    found[#found + 1] = not leaves[slot.handle] and slot or nil
  end
  return found
end

-- Adds the holder's slots that are over the cap to `in_the_way`. Returns how many more would have to go.
local function apply_cap(pool, own, holder, leaves, order, in_the_way)
  local held = staying(slots.of_holder(pool, holder, own.per_user + sessions.MOST), leaves)
  local over = #held - own.per_user + 1
  table.sort(held, function(one, other) return one[order] < other[order] end)
  for _, slot in ipairs(held) do
    if over > 0 and not record.is_borrowed(slot, pool.now) then
      in_the_way[#in_the_way + 1], over = { slot = slot, rule = PER_USER }, over - 1
    end
  end
  return over
end

-- As rules.judge, with the cap for each user as a last rule. No borrowed slot makes way.
function terms.judge(pool, own, applicant, values, slot, chosen, order)
  local is_capped = own.per_user > 0 and applicant.holder ~= '' and not slot
  local in_the_way, broken = {}, nil
  local leaves = (is_capped or own.packed_rules ~= '') and leaving(pool, applicant, slot, chosen)
  if own.packed_rules ~= '' then
    local all = slots.range(pool, order, 0, slots.FOREVER, rules.MOST_SLOTS + sessions.MOST)
    in_the_way, broken = rules.judge(own.packed_rules, values, staying(all, leaves))
  end
  for _, other in ipairs(in_the_way or {}) do
    if record.is_borrowed(other.slot, pool.now) then
      return nil, other.rule
    end
    leaves[other.slot.handle] = true
  end
  if in_the_way and is_capped then
    local before = #in_the_way
    if apply_cap(pool, own, applicant.holder, leaves, order, in_the_way) > 0 then
      return nil, PER_USER
    end
    broken = broken or #in_the_way > before and PER_USER or nil
  end
  return in_the_way, broken
end

return terms
