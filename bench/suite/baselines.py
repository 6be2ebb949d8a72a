"""What a team would put together itself, each tuned and with as many workers as a node has."""

import json
import random
import secrets
from dataclasses import replace

from . import wire, wrk
from .deployment import Deployment
from .node import paused
from .redis import Redis
from .tokens import owner_name
from .work import NODE_CPU, REDIS_CPU, Meter, Work

MINIMAL_HEARTBEAT = """
local now = redis.call('TIME')
if not redis.call('ZSCORE', KEYS[1], ARGV[1]) then return 0 end
redis.call('ZADD', KEYS[1], now[1] * 1000 + math.floor(now[2] / 1000), ARGV[1])
return 1
"""

NGINX = """
daemon off;
master_process {master};
worker_processes {workers};
pid nginx.pid;
events {{ worker_connections 1024; }}
http {{
  access_log off;
  client_body_temp_path body; proxy_temp_path proxy;
  fastcgi_temp_path fastcgi; uwsgi_temp_path uwsgi; scgi_temp_path scgi;
  keepalive_requests 1000000000;
  upstream home {{ server {home}; keepalive 256; keepalive_requests 1000000000; }}
  server {{
    listen {listen} reuseport;
    location / {{ proxy_pass http://home; proxy_http_version 1.1; proxy_set_header Connection ""; }}
  }}
}}
"""


def webdis(name: str, deployment: Deployment, owners: int) -> Work:
    """It has a Redis of its own, checks no credential, logs nothing, and answers in its cheapest format."""
    lab = deployment.lab
    redis, address, file = Redis(lab, "webdis"), lab.address(), lab.file("webdis.json")
    sessions = [(owner_name(owner), secrets.token_hex(13)) for owner in range(owners) for _ in range(2)]
    redis.pipeline(("ZADD", pool, 0, session) for pool, session in sessions)
    script = redis.call("SCRIPT", "LOAD", MINIMAL_HEARTBEAT)
    settings = {
        **{"redis_host": lab.host, "redis_port": redis.address.port, "http_host": lab.host, "http_port": address.port},
        **{"threads": lab.options.workers, "daemonize": False, "verbosity": 0, "logfile": "webdis.log"},
    }
    file.write_text(json.dumps(settings))
    process = lab.spawn("webdis", "webdis", file)
    process.wait_for_port(address)
    random.shuffle(sessions)
    tape = wrk.Tape(lab, (wire.request("GET", f"/EVALSHA/{script}/1/{pool}/{each}.raw") for pool, each in sessions))

    def tally() -> tuple[int, int]:
        """webdis says 200 whatever the script did, but only a live session gets as far as ZADD."""
        calls = redis.calls()
        written = calls["zadd"] - len(sessions)
        return written, calls["evalsha"] - written

    meter = Meter(name, deployment, address, tally, {NODE_CPU: [process], REDIS_CPU: [redis.process]})
    return Work(meter, tape, wire.Expected(200, ":1"), around=lambda _: paused(deployment.nodes))


def nginx(name: str, direct: Work) -> Work:
    """The same work through `proxy_pass`, with connections kept alive on both sides."""
    deployment = direct.meter.deployment
    lab, workers = deployment.lab, deployment.lab.options.workers
    address, file = lab.address(), lab.file("nginx.conf")
    # Without a master, the one worker is the tethered process itself.
    master = "on" if workers > 1 else "off"
    file.write_text(NGINX.format(master=master, workers=workers, home=direct.meter.address, listen=address))
    process = lab.spawn("nginx", "nginx", "-p", lab.folder, "-e", "stderr", "-c", file)
    process.wait_for_port(address)
    costs = {**direct.meter.costs, NODE_CPU: [process, *direct.meter.costs[NODE_CPU]]}
    meter = replace(direct.meter, name=name, address=address, costs=costs)
    return replace(direct, meter=meter, around=lambda _: paused(deployment.nodes[1:]))
