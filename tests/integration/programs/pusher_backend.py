"""Makes each call of Pusher's Python SDK, and prints the answers. Takes the host, the port and the app's secret."""

import json
import sys

from pusher import Pusher

host, port, secret = sys.argv[1:]
backend = Pusher(app_id="1", key="my-app-key", secret=secret, host=host, port=int(port), ssl=False)
odd = "cache-a=b@c,d.e;f"
answers = [
    backend.trigger([odd, "presence-room"], "story", {"title": "Gr\u00fc\u00dfe"}),
    backend.trigger_batch([{"channel": "news", "name": "story", "data": "text"}]),
    backend.channels_info("presence-a=b@c,d;", ["user_count"]),
    backend.channel_info(odd, ["subscription_count", "cache"]),
    backend.users_info("presence-a=b@c"),
    backend.terminate_user_connections("ada@example.com"),
]
print(json.dumps(answers))
