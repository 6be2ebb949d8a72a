-- `http-request lua.homeward URL` asks Homeward's /auth/check about the request. docs/guides/proxies.md has the rules
-- that act on the answer.
--
-- Sets txn.homeward_status, and txn.homeward_{owner,user,handle,policy,location} where the answer has them.
-- After an error here the status is unset, so the rules must let nothing pass but a 204.

-- luacheck: read globals core

-- Homeward may hold a request for 25 s while a standby takes over.
local TIMEOUT_MS = 30000

local PASSED_ON = {
  "cookie", "homeward-session", "authorization",
  "accept", "sec-fetch-mode", "origin", "access-control-request-method",
  "x-forwarded-host", "x-forwarded-proto",
}

local VARIABLES = {
  ["homeward-owner"] = "txn.homeward_owner",
  ["homeward-user"] = "txn.homeward_user",
  ["homeward-handle"] = "txn.homeward_handle",
  ["homeward-policy"] = "txn.homeward_policy",
  ["location"] = "txn.homeward_location",
}

-- HAProxy numbers the lines of a header that it has received from 0, and those of one to send from 1.
local function renumbered(lines)
  local list = {}
  while lines[#list] do
    list[#list + 1] = lines[#list]
  end
  return list
end

local function check(txn, url)
  local received = txn.http:req_get_headers()
  local headers = { ["x-forwarded-method"] = { txn.sf:method() }, ["x-forwarded-uri"] = { txn.sf:pathq() } }
  for _, name in ipairs(PASSED_ON) do
    headers[name] = received[name] and renumbered(received[name])
  end

  local answer = core.httpclient():get({ url = url, headers = headers, timeout = TIMEOUT_MS })
  for name, variable in pairs(VARIABLES) do
    local lines = answer.headers and answer.headers[name]
    if lines then
      txn:set_var(variable, lines[0])
    end
  end
  txn:set_var("txn.homeward_status", answer.status)
end

core.register_action("homeward", { "http-req" }, check, 1)
