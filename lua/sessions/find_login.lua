#!lua flags=no-writes
-- Names the pools of a partition that have or lately had a session of one login at the identity provider.
--
-- KEYS     gate, endings, older endings. The index of logins shares its hash tag.
-- ARGV[1]  the login's tag, the policy's tag
-- reply    {word, the pools' names}. The word is found, loading, or the gate's refusal.
local clock = require('clock')
local each = require('each')
local gates = require('gates')
local logins = require('logins')

local NAME_BYTES = 16
local from, to = '[' .. ARGV[1], '[' .. ARGV[1] .. string.rep('\255', 2 * NAME_BYTES)

return each(3, function(first)
  local gate_key = KEYS[first + 1]
  local gate = gates.read(gate_key)
  local refusal = gates.refusal(gate, clock.now) or gate.loading and 'loading'
  if refusal then
    return { refusal }
  end
  -- One entry of each pool is read, however many sessions it has.
  local names = {}
  local entry = redis.call('ZRANGEBYLEX', logins.key(gate_key), from, to, 'LIMIT', 0, 1)[1]
  while entry do
    names[#names + 1] = string.sub(entry, logins.TAG_BYTES + 1, logins.TAG_BYTES + NAME_BYTES)
    local past_pool = '[' .. string.sub(entry, 1, logins.TAG_BYTES + NAME_BYTES) .. string.rep('\255', NAME_BYTES)
    entry = redis.call('ZRANGEBYLEX', logins.key(gate_key), past_pool, to, 'LIMIT', 0, 1)[1]
  end
  for key = first + 2, first + 3 do
    names[#names + 1] = redis.call('HGET', KEYS[key], logins.field(ARGV[1])) or ''
  end
  return { 'found', table.concat(names) }
end)
