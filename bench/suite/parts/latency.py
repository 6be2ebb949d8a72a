"""Heartbeats at half the maximum rate: undisturbed, during a mass expiry, and during a takeover."""

import time
from statistics import median

from .. import tokens, wire, work, wrk
from ..checks import progress, require, wait_until
from ..deployment import ABROAD, HOME, Deployment, policy
from ..lab import Lab
from ..population import fill
from ..report import Report, Target, percentile

P99_TARGET = Target("under", 100)
HEARTBEAT_SECONDS = 30
DOOMED = "doomed"


def record(report: Report, name: str, load: wrk.Paced, since: float, until: float) -> None:
    took = load.latencies(since, until)
    shares = {"p50 ms": 0.5, work.P99: 0.99, "p99.9 ms": 0.999, "slowest ms": 1}
    report.detail(name, {**{column: percentile(took, at) for column, at in shares.items()}, "lasted s": until - since})
    progress(f"  {name}: p99 {percentile(took, 0.99):.1f} ms")


def undisturbed(lab: Lab, beats: work.Work, rate: int, report: Report) -> None:
    load = wrk.Paced(lab, beats.meter.address, beats.tape, rate)
    load.warm_up()
    since, seconds = time.time(), lab.options.seconds
    time.sleep(seconds * lab.options.rounds)
    load.stop()
    for number in range(lab.options.rounds):
        record(report, "undisturbed", load, since + number * seconds, since + (number + 1) * seconds)


def mass_expiry(deployment: Deployment, beats: work.Work, rate: int, report: Report) -> None:
    """Starting the sessions takes a while, and they would expire as spread out. So their TTL is cut afterwards."""
    lab, node = deployment.lab, deployment.home
    doomed = fill(deployment, tokens.hs256(range(lab.options.size(250_000, 1_000))), DOOMED)
    load = wrk.Paced(lab, node.public, beats.tape, rate)
    load.warm_up()
    require(node.sessions(policy=DOOMED) == len(doomed), "the expiry began before the load")
    due = time.time()
    deployment.change_policy(DOOMED, ttl="1s")
    wait_until("all have expired", lambda: node.sessions(policy=DOOMED) == 0 and node.is_at_rest(), 500, pause=0.5)
    until = time.time()
    load.stop()
    wire.Expected(410, "expired").check("an expired session", wire.ask(node.public, wire.heartbeat(doomed[0])))
    record(report, f"while {len(doomed):,} sessions expire", load, due, until)


def takeover(deployment: Deployment, beats: work.Work, rate: int, report: Report) -> None:
    """The lost region's viewers beat at their usual pace, at the standby. Its own make up the rest of the rate."""
    lab, (node, lost) = deployment.lab, deployment.nodes
    sessions = fill(deployment, tokens.hs256(range(lab.options.owners, 2 * lab.options.owners)), at=lost)
    moved = work.heartbeats("heartbeat after the takeover", deployment, sessions)
    moved_rate = min(len(sessions) // HEARTBEAT_SECONDS, rate // 2)
    loads = {
        "the standby's own": wrk.Paced(lab, node.public, beats.tape, rate - moved_rate),
        "the lost region's": wrk.Paced(lab, node.public, moved.tape, moved_rate),
    }
    for load in loads.values():
        load.warm_up()
    since = time.time()
    deployment.lose(lost)
    wait_until("all are loaded", lambda: node.sessions(home=ABROAD) == len(sessions), 500, pause=0.25)
    until = time.time()
    for load in loads.values():
        load.stop()
    moved.sample()
    for whose, load in loads.items():
        record(report, f"while a takeover loads {len(sessions):,}: {whose} sessions", load, since, until)


def run(lab: Lab, report: Report) -> None:
    # Expiry never asks the directory, and without it the sessions start sooner.
    deployment = Deployment(lab, {DOOMED: policy(home="nearest", heartbeat="500ms", ttl="1h")}, (HOME, ABROAD))
    beats = work.heartbeats("maximum", deployment, fill(deployment, tokens.hs256(range(lab.options.owners))))
    flat_out = Report("maximum")
    work.in_turn([beats], flat_out, seconds=min(2, lab.options.seconds))
    rate = int(median(flat_out.details["maximum"][work.RATE]) / 2)
    report.notes.append(f"{rate:,} heartbeats a second, each timed from when it was due.")
    undisturbed(lab, beats, rate, report)
    mass_expiry(deployment, beats, rate, report)
    require(not deployment.home.metrics().sum("degraded_total"), "some heartbeats were degraded before the takeover")
    takeover(deployment, beats, rate, report)
    for name, row in report.details.items():
        report.figure(f"p99 ms, {name}", row[work.P99], P99_TARGET if name == "undisturbed" else None)
    report.figure(
        "heartbeats answered as degraded during the takeover", [deployment.home.metrics().sum("degraded_total")]
    )
