-- The time in milliseconds, with its fraction, on the clock that wrk's own timers use.
local ffi = require('ffi')

ffi.cdef([[
  typedef struct { long seconds, micros; } moment;
  int gettimeofday(moment *now, void *zone);
]])

local now = ffi.new('moment')

return function()
  ffi.C.gettimeofday(now, nil)
  return tonumber(now.seconds) * 1000 + tonumber(now.micros) / 1000
end
