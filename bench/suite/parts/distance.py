"""What distance costs, with a round trip of 80 ms between two regions."""

import time
from collections.abc import Iterable
from statistics import median

from .. import tokens, wire, work, wrk
from ..deployment import ABROAD, HOME, Deployment, policy
from ..lab import Lab
from ..node import Node
from ..population import fill, starts
from ..report import Report, Target

ROUND_TRIP_MS = 80
REQUESTS = 15
P50, CALLS = "p50 ms", "peer calls a request"


def peer_calls(deployment: Deployment) -> float:
    return sum(node.metrics().sum("peer_calls_total") for node in deployment.nodes)


class Stopwatch:
    """Times requests that are sent one after another, on an idle deployment."""

    def __init__(self, deployment: Deployment, report: Report) -> None:
        self._deployment, self._report = deployment, report

    def time(self, name: str, entry: Node, requests: Iterable[bytes], expected: wire.Expected) -> None:
        calls, took = peer_calls(self._deployment), []
        with wire.Client(entry.public) as client:
            for request in requests:
                began = time.perf_counter()
                answer = client.ask(request)
                took.append((time.perf_counter() - began) * 1000)
                expected.check(name, answer)
        self._deployment.settle()
        self._report.detail(name, {P50: median(took), CALLS: (peer_calls(self._deployment) - calls) / len(took)})


def one_at_a_time(deployment: Deployment, sessions: list[str], travellers: list[str], report: Report) -> None:
    (home, abroad), watch = deployment.nodes, Stopwatch(deployment, report)
    owners = tokens.hs256(range(REQUESTS))
    # After these starts both regions know the owners.
    fill(deployment, owners, "starting", each=1)
    wrk.once(deployment.lab, abroad.public, starts(owners, "starting", range(1, 2)), 201)
    started, heard = wire.Expected(201, served_by=HOME), wire.Expected(204, served_by=HOME)
    beats, async_beats = ([wire.heartbeat(each) for each in ids[:REQUESTS]] for ids in (sessions, travellers))
    for device in range(2, 2 + 2 * deployment.lab.options.rounds, 2):
        watch.time("local start", home, starts(owners, "starting", range(device, device + 1)), started)
        watch.time("traveller's start", abroad, starts(owners, "starting", range(device + 1, device + 2)), started)
        watch.time("local heartbeat", home, beats, heard)
        watch.time("traveller's heartbeat", abroad, beats, heard)
        watch.time("traveller's async heartbeat", abroad, async_beats, wire.Expected(204, served_by=ABROAD))
    for name, most in (("local start", 0.5), ("traveller's start", 1.5), ("traveller's heartbeat", 1.5)):
        trips = [ms / ROUND_TRIP_MS for ms in report.details[name][P50]]
        report.figure(f"{name}, in round trips", trips, Target("under", most))
    pair = ("traveller's async heartbeat", "local heartbeat")
    report.ratio(" / ".join(pair), P50, *pair, Target("at most", 1.5))


def way_home(deployment: Deployment, travellers: list[str], report: Report) -> None:
    """Each is sent just after the batch before it has left, and so waits longest."""
    (home, abroad), took = deployment.nodes, []
    for session in travellers[-deployment.lab.options.rounds - 1 :]:
        began = time.time()
        wire.Expected(204, served_by=ABROAD).check("async heartbeat", wire.ask(abroad.public, wire.heartbeat(session)))
        work.wait_until_seen(home, session, began)
        took.append(time.time() - began)
    report.figure("seconds until an async heartbeat is recorded at home", took[1:], Target("at most", 2))


def under_load(deployment: Deployment, beats: work.Work, target: Target | None, report: Report) -> None:
    shares, rounds = [], Report("rounds")
    for _ in range(deployment.lab.options.rounds):
        calls, answers = peer_calls(deployment), beats.meter.tally()[0]
        beats.measure(rounds, seconds=min(2, deployment.lab.options.seconds))
        shares.append((peer_calls(deployment) - calls) / (beats.meter.tally()[0] - answers))
    report.figure(f"peer calls for each {beats.meter.name} under load", shares, target)


def run(lab: Lab, report: Report) -> None:
    policies = {"async": policy(async_heartbeats=True), "starting": policy()}
    deployment = Deployment(lab, policies, (HOME, ABROAD), round_trip_ms=ROUND_TRIP_MS)
    abroad, owners = deployment.nodes[1], tokens.hs256(range(lab.options.owners))
    sessions, travellers = fill(deployment, owners[: len(owners) // 10]), fill(deployment, owners, "async")
    report.notes.append(f"A round trip between the regions takes {ROUND_TRIP_MS} ms. The owners are known to both.")
    one_at_a_time(deployment, sessions, travellers, report)
    way_home(deployment, travellers, report)
    answered_abroad = work.heartbeats("async heartbeat", deployment, travellers, entry=abroad, answerer=abroad)
    under_load(deployment, answered_abroad, Target("at most", 0.01), report)
    under_load(deployment, work.heartbeats("forwarded heartbeat", deployment, sessions, entry=abroad), None, report)
