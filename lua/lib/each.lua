-- Runs one atomic step for each item of a batched call, and returns the replies in order. The items that get no
-- reply were not begun, and the node sends them again.
-- ARGV[1] is shared by all items. Each item has `key_count` KEYS and one packed ARGV.
local work = require('work')

return function(key_count, step)
  local replies = {}
  for item = 1, #ARGV - 1 do
    replies[item] = step((item - 1) * key_count, ARGV[item + 1], item)
    if work.spent >= work.BUDGET then
      break
    end
  end
  return replies
end
