#!/usr/bin/env bash
# The life of a session in curl and jq: start, heartbeat, data, list, eviction and logout.
#
#   HOMEWARD_URL=http://127.0.0.1:8081 HOMEWARD_TOKEN=… examples/session.sh
set -euo pipefail
url=${HOMEWARD_URL:?set it to the URL of a region}
owner="Authorization: Bearer ${HOMEWARD_TOKEN:?set it to a JWT}"

# --retry repeats a call after 429 or 503, and obeys Retry-After.
call() {
  curl --silent --show-error --max-time 10 --retry 3 "$url$1" "${@:2}"
}

echo "# Start. The session ID is a credential, so it is not printed."
started=$(call /sessions --fail -H "$owner" -d '{"device_id": "tv", "device_name": "Living room TV"}')
jq -c '{result, home_region, limit}' <<<"$started"
tv="Homeward-Session: $(jq -r .session_id <<<"$started")"

echo "# Heartbeat, every $(jq .heartbeat_seconds <<<"$started") s. It needs no JWT."
call /sessions/heartbeat --fail -X POST -H "$tv" --write-out '%{http_code}\n'

echo "# Keep data with the session."
call /sessions/current --fail -X PATCH -H "$tv" -d '{"data": {"position": 42}}' | jq -c .data

echo "# List the owner's devices."
call /sessions --fail -H "$owner" | jq -c '[.sessions[].device_name]'

echo "# Start on a phone, and stop the TV in the same step."
request=$(jq '{device_id: "phone", device_name: "Phone", end: [.handle]}' <<<"$started")
phone="Homeward-Session: $(call /sessions --fail -H "$owner" -d "$request" | jq -r .session_id)"

echo "# The TV's next heartbeat hears why."
call /sessions/heartbeat -X POST -H "$tv" | jq -c '{status, code, by: .by.device_name}'

echo "# Log out."
call /sessions/current --fail -X DELETE -H "$phone" --write-out '%{http_code}\n'
