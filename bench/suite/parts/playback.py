"""What playback tokens add to a heartbeat."""

import json
import random
import secrets
from dataclasses import replace

from .. import tokens, wire, work, wrk
from ..checks import require
from ..deployment import DEVICES, Deployment, policy
from ..lab import Lab
from ..report import Report, Target

FORMATS = ("cat", "akamai", "nginx")
PLAIN = "without playback"


def heartbeats(name: str, deployment: Deployment, owners: list[str], policy_name: str) -> work.Work:
    """A tape presents each session's first token again and again. The node and Redis do the same work for any."""
    with wire.Client(deployment.home.public) as client:
        starts = [json.loads(client.ask(wire.start(owner, policy_name, 0)).body) for owner in owners]
    require(all(("playback_token" in start) == (name != PLAIN) for start in starts), f"{name}: tokens are missing")
    random.shuffle(starts)
    beats = (wire.heartbeat(start["session_id"], start.get("playback_token")) for start in starts)
    plain = work.heartbeats(name, deployment, [start["session_id"] for start in starts])
    return replace(plain, tape=wrk.Tape(deployment.lab, beats))


def run(lab: Lab, report: Report) -> None:
    key = secrets.token_hex(32)
    policies = {name: policy(**{"playback.format": name, "playback.key": key}) for name in FORMATS}
    deployment = Deployment(lab, policies)
    owners = tokens.hs256(range(lab.options.size(10_000, 100)), playback_path="/films/1234567/")
    works = [heartbeats(PLAIN, deployment, owners, DEVICES)]
    works += [heartbeats(name, deployment, owners, name) for name in FORMATS]
    pace = wrk.Pace.steady(lab)
    work.in_turn([each.at(pace) for each in works], report)
    for name in FORMATS:
        report.ratio(f"{name}: node and Redis / {PLAIN}", work.BOTH_CPU, name, PLAIN, Target("at most", 1.25))
