"""How a part waits, gives up, and says what it is doing."""

import sys
import time
from collections.abc import Callable


class Failure(Exception):
    """A wrong answer or a broken set-up, after which no figure can be trusted."""


def require(holds: bool, problem: str) -> None:
    if not holds:
        raise Failure(problem)


def wait_until(what: str, holds: Callable[[], bool], patience: float = 120, pause: float = 0.05) -> None:
    deadline = time.monotonic() + patience
    while not holds():
        require(time.monotonic() < deadline, f"waited {patience:.0f} s in vain until {what}")
        time.sleep(pause)


def progress(text: str) -> None:
    print(text, file=sys.stderr, flush=True)
