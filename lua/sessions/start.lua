#!lua
-- Admits a device, refreshes its session, or refuses it, and leaves the pool within its limit.
--
-- ARGV   see start/request.lua
-- reply  admitted (handle, generation, refreshed, limit, slots taken, it is overage, borrowed until);
--        those of start/refusals.lua;
--        ended (ending); rate_limited, too_many_tokens (µs to wait); not_home; not_yours; borrowed;
--        again (more is left to end)
local each = require('each')
local plain = require('start.plain')
local sizes = require('sizes')

-- The first step that gives a reply is the last. The others leave what they found in `start`.
local function decide(pool, arg, at)
  local admission = require('start.admission')
  local chosen = require('start.chosen')
  local copying = require('start.copying')
  local judging = require('start.judging')
  local limits = require('start.limits')
  local playback = require('start.playback')
  local rate = require('start.rate')
  local request = require('start.request')
  local resuming = require('start.resuming')
  local room = require('start.room')
  local waiting = require('start.waiting')

  local start = request.read(pool, arg, at)
  return request.refuse_if_misplaced(pool, start)
    or limits.settle(pool, start)
    or copying.answer(pool, start)
    or admission.answer_repeat(pool, start)
    or room.clear_lapsed(pool, start)
    or waiting.find_place(pool, start)
    or rate.pay(pool, start)
    or resuming.find_session(pool, start)
    or chosen.find(pool, start)
    or playback.check_tokens(pool, start)
    or room.shrink_if_far_over(pool, start)
    or judging.apply_rules(pool, start)
    or chosen.end_all(pool, start)
    or resuming.refresh(pool, start)
    or room.make(pool, start)
    or waiting.leave(pool, start)
    or limits.mark_overage(pool, start)
    or admission.add(pool, start)
end

return each(sizes.POOL_KEYS, function(first, arg, item)
  return plain(first, arg, item) or require('pools').run({}, decide, first, arg, item)
end)
