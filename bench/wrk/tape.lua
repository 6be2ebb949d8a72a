-- Reads a file of ready-made requests of one length, round and round.
--
-- Streaming keeps wrk's heap small, so a request costs it the same among a million as among a thousand.
return function(path, width, position)
  local file = assert(io.open(path, 'rb'))
  file:setvbuf('full', 65536)
  file:seek('set', position * width % file:seek('end'))
  return function()
    local request = file:read(width)
    if not request then
      file:seek('set')
      request = file:read(width)
    end
    return request
  end
end
