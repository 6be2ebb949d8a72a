-- Applies a policy's rules and the cap for each user to a start, and ends the sessions that stand in its way.
local attributes = require('attributes')
local endings = require('endings')
local record = require('record')
local sessions = require('sessions')
local slots = require('slots')

local judging = {}

-- What refusals and endings call the cap for each user.
local PER_USER = 'max_per_user'

-- The attributes that the session gets, as a table.
local function attributes_of(start)
  local slot = start.slot
  local stored = slot and slot.attributes or ''
  local has_rules = start.packed_rules ~= ''
  -- Without rules a start is not asked for attributes, so a resume leaves those from earlier rules as they are.
  local keeps = start.keeps_attributes or not has_rules
  local values = attributes.read(keeps and stored .. start.given or start.given)
  stored = attributes.read(stored)
  values[Attribute.LIMIT], values[Attribute.OVERAGE] = stored[Attribute.LIMIT], stored[Attribute.OVERAGE]
  if has_rules then
    values[Attribute.UNRULED] = nil
  elseif not (slot and slot.attributes) then
    values[Attribute.UNRULED] = ''
  end
  return values
end

-- The handles of the slots that the start frees anyway.
local function leaving(pool, start)
  local slot, leaves = start.slot, {}
  for _, other in ipairs(start.chosen) do
    leaves[other.handle] = true
  end
  local same = not slot and slots.with_fingerprint(pool, start.applicant.fingerprint)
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
local function apply_cap(pool, start, leaves, in_the_way)
  local holder, order = start.applicant.holder, start.order
  local held = staying(slots.of_holder(pool, holder, start.per_user + sessions.MOST), leaves)
  local over = #held - start.per_user + 1
  table.sort(held, function(one, other) return one[order] < other[order] end)
  for _, slot in ipairs(held) do
    if over > 0 and not record.is_borrowed(slot, pool.now) then
      in_the_way[#in_the_way + 1], over = { slot = slot, rule = PER_USER }, over - 1
    end
  end
  return over
end

-- As rules.judge, with the cap for each user as a last rule. No borrowed slot makes way.
local function judge(pool, start)
  local is_capped = start.per_user > 0 and start.applicant.holder ~= '' and not start.slot
  local in_the_way, broken = {}, nil
  local leaves = (is_capped or start.packed_rules ~= '') and leaving(pool, start)
  if start.packed_rules ~= '' then
    local all = slots.range(pool, start.order, 0, slots.FOREVER, Rule.MOST_SLOTS + sessions.MOST)
    in_the_way, broken = require('start.rules').judge(start.packed_rules, start.values, staying(all, leaves))
  end
  for _, other in ipairs(in_the_way or {}) do
    if record.is_borrowed(other.slot, pool.now) then
      return nil, other.rule
    end
    leaves[other.slot.handle] = true
  end
  if in_the_way and is_capped then
    local before = #in_the_way
    if apply_cap(pool, start, leaves, in_the_way) > 0 then
      return nil, PER_USER
    end
    broken = broken or #in_the_way > before and PER_USER or nil
  end
  return in_the_way, broken
end

function judging.apply_rules(pool, start)
  local keeps_any = start.packed_rules ~= '' or start.given ~= '' or start.overage + start.per_user > 0
  start.values = keeps_any and attributes_of(start) or nil
  if not start.values or start.limit == 0 then
    return nil
  end
  record.set_attributes(start.applicant, attributes.pack(start.values))
  local in_the_way, broken = judge(pool, start)
  if broken and (start.rejects or not in_the_way) then
    return require('start.refusals').by_rule(pool, start, broken)
  end
  for _, other in ipairs(in_the_way) do
    sessions.end_slot(pool, other.slot, endings.by_rule(other.rule, start.applicant.device))
  end
end

return judging
