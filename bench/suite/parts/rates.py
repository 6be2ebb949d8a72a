"""Each request at full speed, against the baselines."""

import re
import shlex
import signal

from .. import baselines, tokens, wire, work, wrk
from ..checks import require
from ..deployment import ABROAD, DEVICES, HOME, Deployment, policy
from ..lab import Lab
from ..population import fill, starts
from ..report import Report, Target
from ..work import P99, RATE, Work

WEBDIS, AT_HOME, EVICTION = "webdis heartbeat", "heartbeat at home", "start with eviction"
NGINX, FORWARDED, ASYNC = "heartbeat through nginx", "forwarded heartbeat", "async heartbeat"


def set_up(lab: Lab) -> tuple[Deployment, list[Work]]:
    issuer = tokens.Issuer(lab, range(lab.options.owners))
    policies = {"evicting": policy(), "async": policy(async_heartbeats=True)}
    deployment = Deployment(lab, policies, (HOME, ABROAD), jwks_url=issuer.url)
    abroad, owners = deployment.nodes[1], tokens.hs256(range(lab.options.owners))
    sessions, travellers = fill(deployment, owners), fill(deployment, owners, "async")
    fill(deployment, owners, "evicting")
    at_home = work.heartbeats(AT_HOME, deployment, sessions)
    return deployment, [
        work.evictions(EVICTION, deployment, owners, "evicting", limit=2, first=10),
        baselines.webdis(WEBDIS, deployment, len(owners)),
        at_home,
        work.heartbeats(ASYNC, deployment, travellers, entry=abroad, answerer=abroad),
        baselines.nginx(NGINX, at_home),
        work.heartbeats(FORWARDED, deployment, sessions, entry=abroad),
        work.evictions(f"{EVICTION}, RS256", deployment, issuer.tokens, "evicting", limit=2, first=20),
        work.counts("count", deployment, owners, DEVICES, limit=2),
        work.reads("read", deployment, sessions),
    ]


def come_and_go(deployment: Deployment, report: Report) -> None:
    """An owner is new only once and a session ends only once, so each round brings its own."""
    options, before = deployment.lab.options, deployment.home.sessions()
    arriving, leaving = (
        work.meter("start of a new owner", deployment, "start"),
        work.meter("logout", deployment, "logout"),
    )
    for number in range(1, options.rounds + 1):
        newcomers = tokens.hs256(range(number * options.owners, (number + 1) * options.owners))
        sessions = arriving.once(report, starts(newcomers, DEVICES, range(1)), 201)
        leaving.once(report, map(wire.logout, sessions), 204)
        after = wire.ask(deployment.home.public, wire.heartbeat(sessions[0]))
        wire.Expected(410, "logout").check("heartbeat after logout", after)
    require(deployment.home.sessions() == before, "sessions outlived their logouts")


def run(lab: Lab, report: Report) -> None:
    deployment, works = set_up(lab)
    live = deployment.home.sessions()
    report.notes.append(f"{2 * lab.options.owners:,} sessions a policy, {wrk.CONNECTIONS} connections.")
    work.in_turn(works, report)
    require(deployment.home.sessions() == live, "starts with eviction changed the number of sessions")
    report.ratio(f"{AT_HOME} / webdis", RATE, AT_HOME, WEBDIS, Target("at least", 1.5))
    report.ratio(f"p99 of {AT_HOME} / webdis", P99, AT_HOME, WEBDIS, Target("at most", 1))
    report.ratio(f"{EVICTION} / webdis", RATE, EVICTION, WEBDIS, Target("at least", 0.6))
    report.ratio(f"{FORWARDED} / nginx", RATE, FORWARDED, NGINX, Target("at least", 1.25))
    report.ratio(f"{ASYNC} / {AT_HOME}", RATE, ASYNC, AT_HOME, Target("at least", 0.8))
    come_and_go(deployment, report)


def hold(lab: Lab, _: Report) -> None:
    works = set_up(lab)[1]
    print("\nEach script loads the deployment for as many seconds as its argument says, by default 10.\n")
    for each in works:
        each.sample()
        script = lab.folder / re.sub(r"\W+", "-", each.meter.name.lower())
        line = shlex.join(wrk.flood_command(each.meter.address, each.tape, 10)).replace(" -d10s ", ' -d"${1:-10}s" ')
        script.write_text(f"#!/bin/sh\nexec {line}\n")
        script.chmod(0o755)
        print(script)
    running = [process for process in lab.processes if process.child.poll() is None]
    print("", *(f"{process.child.pid:>8} {process.name}" for process in running), sep="\n")
    print(f"\nConfiguration and logs are in {lab.folder}. Ctrl-C stops everything.", flush=True)
    signal.pause()
