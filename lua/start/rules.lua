-- Rules within a limit: which sessions stand in the way of one with certain attributes.
--
-- An attribute that a session lacks is taken to be the worst that it could be, so that leaving it out gains nothing.
local attributes = require('attributes')

local rules = {}

local read = attributes.read

local function matches(values, when)
  for name, wanted in pairs(when) do
    if (values[name] or wanted) ~= wanted then
      return false
    end
  end
  return true
end

local function only(entries, holds)
  local found = {}
  for _, entry in ipairs(entries) do
    found[#found + 1] = not entry.rule and holds(entry) and entry or nil
  end
  return found
end

local function any_must_go(entries)
  for _, entry in ipairs(entries) do
    if entry.rule then
      return true
    end
  end
  return false
end

local function leave_room(entries, name, limit)
  for i = 1, #entries - limit + 1 do
    entries[i].rule = name
  end
end

local function apply_per(counted, own, name, attribute, limit)
  local function limit_value(value)
    leave_room(only(counted, function(entry) return (entry.values[attribute] or value) == value end), name, limit)
  end
  if own[attribute] then
    return limit_value(own[attribute])
  end
  local done = {}
  for _, entry in ipairs(counted) do
    local value = entry.values[attribute] or ''
    if not done[value] then
      done[value] = true
      limit_value(value)
    end
  end
end

-- A value is given up with all its sessions. Those values stay whose last session would be the last to go.
local function apply_distinct(counted, own, name, attribute, limit)
  local stays, count = { [own[attribute] or own] = true }, 1
  for i = #counted, 1, -1 do
    local value = counted[i].values[attribute] or counted[i]
    if not stays[value] and count < limit then
      stays[value], count = true, count + 1
    elseif not stays[value] then
      counted[i].rule = name
    end
  end
end

-- `own` are the newcomer's attributes, and `others` the slots that would stay beside it, next to be evicted first.
-- Returns those that must go, each as {slot, rule}, and the name of the first rule that is broken. The list is nil if
-- no eviction would help.
function rules.judge(packed_rules, own, others)
  local entries, broken, at = {}, nil, 1
  for _, slot in ipairs(others) do
    local values = read(slot.attributes)
    -- One that began before its policy had rules is not counted.
    if slot.attributes and not values[Attribute.UNRULED] then
      entries[#entries + 1] = { slot = slot, values = values }
    end
  end
  while at <= #packed_rules do
    local name, kind, attribute, limit, when
    name, kind, attribute, limit, when, at = struct.unpack(layout('pool_rule'), packed_rules, at)
    when = read(when)
    if matches(own, when) then
      local counted = only(entries, function(entry) return matches(entry.values, when) end)
      if limit == 0 then
        return nil, name
      elseif kind == Rule.Per then
        apply_per(counted, own, name, attribute, limit)
      elseif kind == Rule.Distinct then
        apply_distinct(counted, own, name, attribute, limit)
      else
        assert(kind == Rule.Count, 'an unknown kind of rule')
        leave_room(counted, name, limit)
      end
      broken = broken or any_must_go(counted) and name or nil
    end
  end
  local evicted = {}
  for _, entry in ipairs(entries) do
    evicted[#evicted + 1] = entry.rule and entry or nil
  end
  return evicted, broken
end

return rules
