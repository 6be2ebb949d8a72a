-- A session's attributes, packed as names and values.
-- Beside those that rules go by, it may have the scripts' own: see src/model/attributes.rs.
local attributes = {}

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
