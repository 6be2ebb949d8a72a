"""What can go wrong. No message holds a key or a session's ID, so all of them are safe to log."""

from collections.abc import Mapping
from typing import Any


class HomewardError(Exception):
    """The base of this package's exceptions."""


class Unavailable(HomewardError):
    """No region answered. This says nothing about the session, and a write may or may not have been made."""

    retry_after: float | None = None
    """The seconds after which a region asked to be tried again, if one did."""


class Refused(HomewardError):
    """A region answered with an error that another would repeat."""

    def __init__(
        self,
        status: int,
        code: str,
        detail: str,
        problem: Mapping[str, Any] | None = None,
        retry_after: float | None = None,
    ) -> None:
        super().__init__(status, code, detail)
        self.status, self.code, self.detail = status, code, detail
        self.problem = problem or {}
        """The whole answer, with the fields that only some codes have."""
        self.retry_after = retry_after

    def __str__(self) -> str:
        return f"Homeward answered {self.status} {self.code}: {self.detail}"


class Ended(Refused):
    """The session has ended or never existed, and `code` says which."""


class NoSeat(Refused):
    """The limit is reached. `problem` has `limit`, `active` and the holders' `sessions`."""

    @property
    def position(self) -> int | None:
        """The place in the queue, from 1, if the machine was in it."""
        position = self.problem.get("position")
        return position if isinstance(position, int) else None


class Unverified(HomewardError):
    """A seat was granted with no certificate, or with one that does not prove it."""
