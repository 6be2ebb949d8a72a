-- A session's attributes, packed as names and values.
--
-- Those with the names below, which no rule can have, are the scripts' own. They are there to be mirrored with the
-- record. `src/model/attributes.rs` names those that nodes read.
--
-- TITLE    the title that a resume named, and when: see trail.lua
-- MACHINE  the device's ID, under a policy that gives certificates
-- LIMIT    the pool's limit at its start, under a plan with overage
-- OVERAGE  it was admitted beyond that limit
-- UNRULED  its policy had no rules, so it was not asked for the attributes that they go by
local attributes = { TITLE = '', MACHINE = '\1', LIMIT = '\2', OVERAGE = '\3', UNRULED = '\4' }

function attributes.read(packed)
  local values, at = {}, 1
  while packed and at <= #packed do
    local name, value
    name, value, at = struct.unpack(layout('attribute'), packed, at)
    values[name] = value
  end
  return values
end

function attributes.pack(values)
  local names, parts = {}, {}
  for name in pairs(values) do
    names[#names + 1] = name
  end
  table.sort(names)
  for i, name in ipairs(names) do
    parts[i] = struct.pack(layout('attribute'), #name, name, #values[name], values[name])
  end
  return table.concat(parts)
end

return attributes
