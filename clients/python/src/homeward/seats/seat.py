"""Takes a seat, keeps it from a thread, and tells the app what becomes of it."""

import logging
import math
import os
import random
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Self

from .._http import Regions
from ..backend import DEFAULT_TIMEOUT
from ..errors import Ended, NoSeat, Refused, Unavailable
from .certificates import Verifier
from .clock import Moment
from .holding import ACCIDENTS, Holding
from .routes import Routes

# A wait does not count the time of a suspend, so a long one is made of short ones.
TICK_SECONDS = 1.0
MIN_PAUSE_SECONDS = 0.1
MAX_RETRY_SECONDS = 15.0

logger = logging.getLogger("homeward")


class Seat:
    """A context manager that holds a seat for as long as its block runs. Each instance is used once.

    `keys` are the public keys that the app trusts. Ship them in the app: a stub would gladly serve its own.
    `wait` is how many seconds to queue for. `grace` is how long to go on trying, once the last certificate has run
    out, before `on_lost` is called. The callbacks run on the seat's thread, but for `on_position` while entering.
    """

    def __init__(
        self,
        urls: Sequence[str],
        token: str | Callable[[], str],
        *,
        keys: Sequence[str],
        licence: str,
        machine: str,
        policy: str = "seats",
        device_name: str | None = None,
        wait: float = 0,
        borrow_file: str | os.PathLike[str] | None = None,
        on_position: Callable[[int], object] = lambda position: None,
        on_lost: Callable[[Exception], object] = lambda reason: None,
        on_regained: Callable[[], object] = lambda: None,
        grace: float = 30.0,
        timeout: float = DEFAULT_TIMEOUT,
        discover: bool = True,
    ) -> None:
        device = {"policy": policy, "device_id": machine, "device_name": device_name}
        self._regions = Regions(urls, timeout, discover=discover)
        self._holding = Holding(
            Routes(self._regions, token, device),
            Verifier(keys, licence=licence, machine=machine, policy=policy),
            Path(borrow_file).expanduser().absolute() if borrow_file else None,
            queues=wait > 0,
        )
        self._wait, self._grace = wait, grace
        self._on_position, self._on_lost, self._on_regained = on_position, on_lost, on_regained
        self._position: int | None = None
        self._ending: Ended | None = None
        self._was_entered = False
        self._closed = threading.Event()
        # Reentrant, because a signal handler may close the seat in the middle of a request.
        self._lock = threading.RLock()

    @property
    def held(self) -> bool:
        """Whether a valid certificate proves the seat at this moment. It asks no server."""
        return self._holding.proof is not None

    @property
    def handle(self) -> str | None:
        """The seat's public name, as in listings."""
        proof = self._holding.proof
        return proof.claims.get("handle") if proof else None

    @property
    def overage(self) -> bool:
        """Whether the seat is one beyond the licence's limit."""
        proof = self._holding.proof
        return proof is not None and proof.claims.get("overage") is True

    @property
    def borrowed_until(self) -> datetime | None:
        borrowed = self._holding.borrowed
        return datetime.fromtimestamp(borrowed.claims["exp"], UTC) if borrowed else None

    def __enter__(self) -> Self:
        """Raises `NoSeat`, `Unverified`, `Unavailable` or `Refused`. With a saved borrowed seat, it asks no server."""
        if self._was_entered:
            raise RuntimeError("a Seat is used once")
        self._was_entered = True
        try:
            with self._while_open():
                is_borrowed = self._holding.restore()
            if not is_borrowed:
                self._take()
            threading.Thread(target=self._keep, name="homeward-seat", daemon=True).start()
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Gives the seat back unless it is borrowed. From another thread, it also cancels a wait in the queue."""
        self._closed.set()
        with self._lock:
            self._holding.release()
            self._regions.close_idle()

    def borrow(self, duration: timedelta) -> datetime:
        """Keeps the seat for this machine, online or not, and gives the time at which that ends."""
        if duration <= timedelta(0):
            raise ValueError("the duration must be positive")
        with self._while_open():
            certificate = self._holding.borrow(math.ceil(duration.total_seconds()))
        return datetime.fromtimestamp(certificate.claims["exp"], UTC)

    def end_borrowing(self) -> None:
        """Makes it an ordinary seat again, which closing gives back."""
        with self._while_open():
            self._holding.end_borrowing()

    @contextmanager
    def _while_open(self) -> Iterator[None]:
        """Remembers a final ending, whichever thread hears of it, so that none takes a seat afterwards."""
        with self._lock:
            if self._closed.is_set() or not self._was_entered:
                raise RuntimeError("the seat is not open")
            if self._ending:
                raise self._ending
            try:
                yield
            except Ended as ending:
                if ending.code not in ACCIDENTS:
                    self._ending = ending
                    self._holding.forget()
                raise

    def _take(self) -> None:
        began = Moment()
        while True:
            try:
                with self._while_open():
                    return self._holding.renew()
            except (Refused, Unavailable) as error:
                left = self._wait - began.elapsed()
                if left <= 0 or not _is_worth_waiting(error):
                    raise
                if position := self._new_position(error):
                    self._on_position(position)
                if not self._pause(min(_retry_seconds(error, 1), left)):
                    raise

    def _keep(self) -> None:
        pause, failures, is_lost = self._holding.seconds_to_heartbeat(), 0, False
        unproven: Moment | None = None
        while self._pause(pause):
            try:
                with self._while_open():
                    self._holding.renew()
            except Ended as ending:
                self._tell(self._on_lost, ending)
                return
            except Exception as error:  # The app's function for the token may raise anything.
                logger.info("Cannot renew the seat: %s", error)
                failures += 1
                pause = _retry_seconds(error, failures)
                if self.held:
                    continue
                # The grace counts from here, so that a laptop that has just woken has time to find its network.
                unproven = unproven or Moment()
                grace_left = 0 if isinstance(error, NoSeat) else self._grace - unproven.elapsed()
                if grace_left > 0:
                    pause = min(pause, grace_left)
                elif not is_lost:
                    is_lost = True
                    self._tell(self._on_lost, error)
                if position := self._new_position(error):
                    self._tell(self._on_position, position)
            else:
                if is_lost:
                    self._tell(self._on_regained)
                failures, is_lost, unproven, self._position = 0, False, None, None
                pause = self._holding.seconds_to_heartbeat() * random.uniform(0.9, 1)

    def _pause(self, seconds: float) -> bool:
        """Gives False if the seat was closed meanwhile."""
        began = Moment()
        while (left := max(seconds, MIN_PAUSE_SECONDS) - began.elapsed()) > 0:
            if self._closed.wait(min(left, TICK_SECONDS)):
                break
        return not self._closed.is_set()

    def _new_position(self, error: Exception) -> int | None:
        if not isinstance(error, NoSeat) or error.position == self._position:
            return None
        self._position = error.position
        return error.position

    def _tell(self, callback: Callable[..., object], *arguments: object) -> None:
        if self._closed.is_set():
            return
        try:
            callback(*arguments)
        except Exception:
            logger.exception("A callback of the seat failed")


def _is_worth_waiting(error: Refused | Unavailable) -> bool:
    if isinstance(error, NoSeat):
        return error.position is not None
    return isinstance(error, Unavailable) or error.status == 429


def _retry_seconds(error: Exception, failures: int) -> float:
    if isinstance(error, Refused) and error.retry_after is not None:
        # A little early rather than late, since silence loses a place in the queue.
        return error.retry_after * random.uniform(0.8, 1) if isinstance(error, NoSeat) else error.retry_after
    backoff = min(MAX_RETRY_SECONDS, 0.25 * (1 << min(failures, 10))) * random.uniform(0.5, 1)
    asked = error.retry_after if isinstance(error, Unavailable) else None
    return max(backoff, asked or 0)
