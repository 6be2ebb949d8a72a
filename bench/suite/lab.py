"""A scratch folder, a loopback address and child processes, all of which go when a part ends."""

import itertools
import os
import random
import re
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Self

from .checks import require, wait_until
from .options import Options

BENCH = Path(__file__).resolve().parent.parent


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"

    def is_listening(self) -> bool:
        with socket.socket() as probe:
            return probe.connect_ex(self) == 0


@dataclass(frozen=True)
class Process:
    name: str
    child: subprocess.Popen[str]

    def cpu_seconds(self) -> float:
        """Of all its threads, and of its workers if it forks any."""
        pid = self.child.pid
        listed = Path(f"/proc/{pid}/task/{pid}/children")
        workers = map(int, listed.read_text().split() if listed.exists() else [])
        # The ID that clock_getcpuclockid(3) gives. /proc would round to 10 ms.
        return sum(time.clock_gettime(~each << 3 | 2) for each in (pid, *workers))

    def resident_bytes(self, peak: bool = False) -> int:
        status = Path(f"/proc/{self.child.pid}/status").read_text()
        found = re.findall(rf"{'VmHWM' if peak else 'VmRSS'}:\s*(\d+) kB", status)
        require(bool(found), f"{self.name} has stopped")
        return int(found[0]) * 1024

    def wait_for_port(self, address: Address) -> None:
        wait_until(f"{self.name} listens", lambda: self.child.poll() is not None or address.is_listening())
        require(self.child.poll() is None, f"{self.name} stopped at once")

    def kill(self) -> None:
        if self.child.poll() is None:
            os.killpg(self.child.pid, signal.SIGKILL)
            self.child.wait()


class Lab:
    def __init__(self, options: Options) -> None:
        self.options = options
        self.host = "127." + ".".join(str(random.randint(1, 254)) for _ in range(3))
        self.folder = Path(tempfile.mkdtemp(prefix="homeward-bench-"))
        self.processes: list[Process] = []
        self._ports = itertools.count(21_000)
        self._files = itertools.count()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop_all()
        shutil.rmtree(self.folder)

    def stop_all(self) -> None:
        for process in reversed(self.processes):
            process.kill()

    def address(self) -> Address:
        while True:
            address = Address(self.host, next(self._ports))
            with socket.socket() as probe, suppress(OSError):
                probe.bind(address)
                return address

    def file(self, name: str) -> Path:
        """A path that nothing has used yet."""
        return self.folder / f"{next(self._files)}-{name}"

    def spawn(self, name: str, *command: object, piped: bool = False) -> Process:
        """The kernel kills the child if this process dies. With `piped`, the caller has its stdin and stdout."""
        with (self.folder / f"{name}.log").open("w") as log:
            child = subprocess.Popen(
                [self.options.binary, "tethered", *map(str, command)],
                cwd=self.folder,
                env={**os.environ, "NO_PROXY": self.host},
                stdin=subprocess.PIPE if piped else subprocess.DEVNULL,
                stdout=subprocess.PIPE if piped else log,
                stderr=log,
                text=True,
                start_new_session=True,
            )
        self.processes.append(Process(name, child))
        return self.processes[-1]

    def last_words(self) -> str:
        """The end of each log. Of a Redis that still runs there is only its greeting."""
        silent = {each.name for each in self.processes if each.name.startswith("redis-") and each.child.poll() is None}
        logs = [log for log in sorted(self.folder.glob("*.log")) if log.stem not in silent]
        return "\n".join(
            f"  {log.stem}: {line}" for log in logs for line in log.read_text(errors="replace").splitlines()[-5:]
        )
