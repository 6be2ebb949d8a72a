"""The time of a Django page that reads its session, against Django's own sessions in Redis."""

import json
import secrets
from statistics import fmean

from ..checks import Failure, require
from ..deployment import Deployment, policy
from ..lab import BENCH, Lab
from ..node import paused
from ..redis import Redis
from ..report import Report, Target, percentile

PYTHON = BENCH.parent / ".tools/python/bin/python"
PACKAGE = BENCH.parent / "clients/python/src"
OURS, THEIRS = "homeward.django", "Django's cache sessions in Redis"
MEAN, MEDIAN, TAIL = "mean µs a page", "p50 µs", "p99 µs"
WARM_UP_SECONDS = 0.5


class Site:
    """A Django process, which times its own pages."""

    def __init__(self, lab: Lab, name: str, **settings: object) -> None:
        command = ("env", f"PYTHONPATH={PACKAGE}", PYTHON, BENCH / "pages/timer.py", json.dumps(settings))
        self._process = lab.spawn(name, *command, piped=True)
        self.pages = 0
        self.measure(WARM_UP_SECONDS)

    def measure(self, seconds: float) -> dict[str, float]:
        orders, replies = self._process.child.stdin, self._process.child.stdout
        if not orders or not replies:
            raise Failure(f"{self._process.name} has no pipes")
        print(seconds, file=orders, flush=True)
        reply = replies.readline()
        require(bool(reply), f"{self._process.name} gave up")
        times = sorted(taken * 1e6 for taken in json.loads(reply))
        self.pages += len(times)
        return {MEAN: fmean(times), MEDIAN: percentile(times, 0.5), TAIL: percentile(times, 0.99)}


def run(lab: Lab, report: Report) -> None:
    key = secrets.token_hex(24)
    web = policy(home="nearest", extend_on_read=True, durable_start=True, max_lifetime="30d")
    deployment = Deployment(lab, {"web": web}, backends={"shop": {"key": key, "policies": ["web"]}})
    homeward = {"URLS": [f"http://{deployment.home.public}"], "KEY": key}
    ours = Site(lab, "django-homeward", SESSION_ENGINE="homeward.django", HOMEWARD=homeward)
    redis = Redis(lab, "django")
    cache = {"BACKEND": "django.core.cache.backends.redis.RedisCache", "LOCATION": f"redis://{redis.address}"}
    theirs = Site(
        lab, "django-redis", SESSION_ENGINE="django.contrib.sessions.backends.cache", CACHES={"default": cache}
    )

    for number in range(lab.options.rounds):
        for name, site, resting in [(OURS, ours, []), (THEIRS, theirs, deployment.nodes)][:: -1 if number % 2 else 1]:
            with paused(resting):
                report.detail(name, site.measure(lab.options.seconds))
            deployment.settle()
    require(redis.calls()["get"] >= theirs.pages, "the baseline's pages did not all read Redis")
    report.ratio("a page that reads its session: Homeward / Redis", MEAN, OURS, THEIRS, Target("at most", 1.5))
