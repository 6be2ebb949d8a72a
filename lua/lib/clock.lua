-- The registry's time in microseconds, read once per call.
local time = redis.call('TIME')
return { now = time[1] * 1000000 + time[2], SECOND = 1000000 }
