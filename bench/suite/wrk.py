"""Runs wrk in four ways: flat out, at random moments, through a list once, and at a fixed arrival rate."""

import json
import math
import os
import signal
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from .checks import require, wait_until
from .lab import BENCH, Address, Lab, Process

CONNECTIONS = 128
# No load outlasts this many seconds, whatever it waits for.
LONGEST = 600


class Tape:
    """A file of ready-made requests, all of one length."""

    def __init__(self, lab: Lab, requests: Iterable[bytes], lasting: bool = True) -> None:
        self.path, self.bookmark = lab.file("tape"), lab.file("position")
        self.width = self.length = 0
        with self.path.open("wb") as file:
            for request in requests:
                self.width = self.width or len(request)
                require(len(request) == self.width, "the requests of a tape differ in length")
                self.length += 1
                file.write(request)
            if lasting:
                # Or the kernel would write it out in the middle of some round.
                file.flush()
                os.fsync(file.fileno())
        self.bookmark.write_text("0")

    @property
    def position(self) -> int:
        """How many requests have been played, over all laps."""
        return int(self.bookmark.read_text())

    def take(self) -> bytes:
        """The request that wrk would have sent next."""
        position = self.position
        self.bookmark.write_text(str(position + 1))
        with self.path.open("rb") as file:
            file.seek(position % self.length * self.width)
            return file.read(self.width)


@dataclass(frozen=True)
class Pace:
    """Without a `rate`, each connection asks again at once. With one, it rests for a random time."""

    connections: int = CONNECTIONS
    rate: int | None = None

    @classmethod
    def steady(cls, lab: Lab) -> "Pace":
        """Heartbeats at the rate that people run."""
        return cls(lab.options.size(1_000, 100), lab.options.size(10_000, 500))

    def quarter(self) -> "Pace":
        return Pace(self.connections // 4, (self.rate or 0) // 4)


FLAT_OUT = Pace()


@dataclass(frozen=True)
class Run:
    answered: int
    seconds: float
    p99_ms: float | None
    errors: int

    @property
    def rate(self) -> float:
        return self.answered / self.seconds


def command(
    script: str, address: Address, seconds: int, tape: Tape, *arguments: object, connections: int = CONNECTIONS
) -> list[str]:
    scripts = BENCH / "wrk"
    flags = f"-t1 -c{connections} -d{seconds}s --timeout 30s --latency".split()
    target = ["-s", f"{scripts}/{script}.lua", f"http://{address}", "--", tape.path, tape.width, *arguments]
    return ["env", f"LUA_PATH={scripts}/?.lua", "wrk", *flags, *map(str, target)]


def flood_command(address: Address, tape: Tape, seconds: int, pace: Pace = FLAT_OUT) -> list[str]:
    rest = [1000 * pace.connections / pace.rate] if pace.rate else []
    return command("flood", address, seconds, tape, tape.bookmark, *rest, connections=pace.connections)


def finish(wrk: Process) -> Run:
    last = wrk.child.communicate()[0].strip().rpartition("\n")[2]
    require(last.startswith("{"), f"wrk did not finish: {last}")
    run = Run(**json.loads(last))
    require(run.errors == 0 and run.answered > 0, f"wrk met {run.errors} errors in {run.answered} answers")
    return run


def flood(lab: Lab, address: Address, tape: Tape, seconds: int, pace: Pace = FLAT_OUT) -> Run:
    return flood_all(lab, {address: tape}, seconds, pace)


def flood_all(lab: Lab, tapes: Mapping[Address, Tape], seconds: int, pace: Pace) -> Run:
    """Each address gets its own wrk, at that pace."""
    loads = [lab.spawn("wrk", *flood_command(*each, seconds, pace), piped=True) for each in tapes.items()]
    runs = [finish(load) for load in loads]
    return Run(sum(run.answered for run in runs), runs[0].seconds, max(run.p99_ms or 0 for run in runs), errors=0)


class Batch:
    """Requests that are sent once each. `sessions` gets the IDs in their answers."""

    def __init__(self, lab: Lab, requests: Iterable[bytes]) -> None:
        self._lab, self._tape = lab, Tape(lab, requests, lasting=False)
        self.sessions: list[str] = []

    def send(self, address: Address, status: int) -> Run:
        tape, ids = self._tape, self._lab.file("ids")
        line = command("once", address, LONGEST, tape, tape.length, status, ids)
        run = finish(self._lab.spawn("wrk", *line, piped=True))
        self.sessions = ids.read_text().split()
        tape.path.unlink()
        ids.unlink()
        return run


def once(lab: Lab, address: Address, requests: Iterable[bytes], status: int) -> list[str]:
    batch = Batch(lab, requests)
    batch.send(address, status)
    return batch.sessions


class Paced:
    """Heartbeats that arrive at a fixed rate until they are stopped. Times are those of `time.time`."""

    LEAD = 0.5
    GRACE = 0.5

    def __init__(self, lab: Lab, address: Address, tape: Tape, rate: int) -> None:
        self._rate, self._log = rate, lab.file("answers")
        self._first_ms = math.ceil((time.time() + self.LEAD) * 1000)
        self._wrk = lab.spawn("wrk", *command("paced", address, LONGEST, tape, rate, self._first_ms, self._log))
        self._stopped = math.inf

    def warm_up(self) -> None:
        wait_until("answers arrive", lambda: self._log.exists() and time.time() > self._first_ms / 1000 + self.LEAD)

    def stop(self) -> None:
        time.sleep(self.GRACE)
        self._stopped = time.time()
        self._wrk.child.send_signal(signal.SIGINT)
        require(self._wrk.child.wait(60) == 0, "wrk failed")

    def latencies(self, since: float, until: float) -> list[float]:
        """Sorted, in ms, of the requests due between two times. One never answered counts until the stop."""
        answered = {}
        with self._log.open() as log:
            for number, micros, status in map(str.split, log):
                require(status == "204", f"a heartbeat was answered with {status}")
                answered[int(number)] = int(micros) / 1000
        first, last = (math.ceil((moment - self._first_ms / 1000) * self._rate) for moment in (since, until))
        stopped = self._stopped * 1000 - self._first_ms
        return sorted(answered.get(number, stopped) - number * 1000 // self._rate for number in range(first, last + 1))
