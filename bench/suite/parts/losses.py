"""How long a client that knows only the geo name waits when its region is lost."""

import json
import signal
import sys
import time
from collections import defaultdict
from typing import NamedTuple

from .. import tokens, wire
from ..checks import progress, require, wait_until
from ..deployment import DEVICES, HOME
from ..lab import BENCH, Lab
from ..report import Report, Target
from ..socket_client import PipedClient
from ..world import VIEWERS, WEB, World

USERS = BENCH / "users"
PYTHON_PATH = f"PYTHONPATH={BENCH}:{BENCH.parent / 'clients/python/src'}"
VIEWING = {"JavaScript reads": "reads", "JavaScript starts": "starts"}
SITES = {
    "Python reads": ("env", PYTHON_PATH, sys.executable, USERS / "backend.py"),
    "Express reads": ("node", USERS / "express.js"),
}
CLIENTS = [*VIEWING, *SITES]
BEYOND, LATER, CALLS, REQUESTS = "beyond the takeover s", "longest later wait s", "calls", "requests"


class Loss(NamedTuple):
    name: str
    signal: signal.Signals
    seconds: int
    allowance: float


# DNS moves within 25 s: two checks that fail, and a TTL.
KILLED, HUNG = Loss("killed", signal.SIGKILL, 25, 1), Loss("hung", signal.SIGSTOP, 120, 2)


def start_clients(lab: Lab, world: World) -> dict[str, PipedClient]:
    """Each has a session whose home is the region that will be lost."""
    # A smoke test shares its machine with builds. Otherwise each client keeps its default.
    common = {"url": world.url, "resolver": world.resolver, **({"timeout": 60} if lab.options.quick else {})}
    clients = {}
    for (name, calls), token in zip(VIEWING.items(), tokens.hs256([1, 2]), strict=True):
        setting = json.dumps({**common, "policy": VIEWERS, "token": token, "calls": calls})
        clients[name] = PipedClient(lab, name, "node", USERS / "viewer.js", setting)
    for name, command in SITES.items():
        clients[name] = PipedClient(
            lab, name, *command, json.dumps({**common, "policy": WEB, "key": world.backend_key})
        )
    for name, client in clients.items():
        session = client.order("open")
        headers = f"Authorization: Bearer {world.backend_key}\r\nHomeward-Session: {session}"
        read = wire.request("GET", "/backend/sessions/current", headers) if name in SITES else wire.read(session)
        wire.Expected(200, served_by=HOME).check(f"the session of {name}", wire.ask(world.standby.public, read))
    return clients


def time_takeover(world: World, session: str, lost_at: float) -> float:
    def is_served() -> bool:
        answer = wire.ask(world.standby.public, wire.read(session))
        if answer.status != 503:
            wire.Expected(200, served_by=world.standby.region).check("a read at the standby", answer)
        return answer.status != 503

    wait_until("the standby serves", is_served)
    return time.monotonic() - lost_at


def trial(lab: Lab, report: Report, loss: Loss, healthy: dict[str, dict[str, float]]) -> None:
    world, size = World(lab), lab.options.size
    require(world.dns_leads_home(), f"the geo name does not lead to {HOME}")
    clients = start_clients(lab, world)
    started = wire.ask(world.home.public, wire.start(tokens.hs256([0])[0], DEVICES, 0))
    wire.Expected(201, served_by=HOME).check("a start", started)
    world.deployment.settle()

    for client in clients.values():
        client.begin("call", seconds=size(12, 1), rate=10)
    for name, client in clients.items():
        tally = client.result("call")
        require(not tally["errors"], f"{name}, with all regions healthy: {tally['errors'][:3]}")
        require(tally["requests"] >= len(tally["calls"]), f"{name}: some requests were not counted")
        healthy[name][CALLS] += len(tally["calls"])
        healthy[name][REQUESTS] += tally["requests"]
    require(world.dns_leads_home(), f"DNS left {HOME} before it was lost")

    for process in world.home_processes:
        process.child.send_signal(loss.signal)
    lost_at = time.monotonic()
    for client in clients.values():
        client.begin("call", seconds=size(loss.seconds, 5), rate=4)
    takeover = time_takeover(world, json.loads(started.body)["session_id"], lost_at)

    errors = []
    for name, client in clients.items():
        tally = client.result("call")
        errors += [f"{name}: {error}" for error in tally["errors"]]
        calls, first_served = tally["calls"], tally["calls"][0][1]
        longest = max(ended - began for began, ended in calls)
        later = max((ended - began for began, ended in calls if began > first_served), default=0)
        waits = {"takeover s": takeover, "longest wait s": longest, BEYOND: longest - takeover, LATER: later}
        report.detail(f"{loss.name}: {name}", {**waits, "errors": len(tally["errors"]), CALLS: len(calls)})
    require(not errors, f"{len(errors)} calls failed when the region was {loss.name}: {errors[:3]}")
    require(lab.options.quick or not world.dns_leads_home(), f"DNS still leads to the {loss.name} region")


def run(lab: Lab, report: Report) -> None:
    # Setting up takes most of a smoke test's time, and the trials differ only in their signal.
    losses = [HUNG] if lab.options.quick else [KILLED, HUNG]
    for _ in range(lab.options.rounds):
        healthy: dict[str, dict[str, float]] = {name: defaultdict(float) for name in CLIENTS}
        for loss in losses:
            progress(f"  {loss.name}")
            trial(lab, report, loss, healthy)
            lab.stop_all()
        for name, counts in healthy.items():
            report.detail(f"healthy: {name}", counts)

    for loss in losses:
        for name in CLIENTS:
            beyond, target = report.details[f"{loss.name}: {name}"][BEYOND], Target("at most", loss.allowance)
            report.figure(f"{loss.name}: longest wait beyond the takeover, s, {name}", beyond, target)
    for name in CLIENTS:
        # A call that waits for the hung region again takes at least a second.
        later = report.details[f"{HUNG.name}: {name}"][LATER]
        report.figure(f"hung for two minutes: longest later wait, s, {name}", later, Target("under", 1))
    for name in CLIENTS:
        row = report.details[f"healthy: {name}"]
        twice = [100 * (sent - calls) / calls for sent, calls in zip(row[REQUESTS], row[CALLS], strict=True)]
        report.figure(f"healthy: sent twice, of 100, {name}", twice, Target("under", 1))
