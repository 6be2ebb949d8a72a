"""What can go wrong. No message holds a key or a session's ID, so all of them are safe to log."""


class HomewardError(Exception):
    """The base of this package's exceptions."""


class Unavailable(HomewardError):
    """No region answered. This says nothing about the session, and a write may or may not have been made."""


class Refused(HomewardError):
    """A region answered with an error that another would repeat."""

    def __init__(self, status: int, code: str, detail: str) -> None:
        super().__init__(status, code, detail)
        self.status, self.code, self.detail = status, code, detail

    def __str__(self) -> str:
        return f"Homeward answered {self.status} {self.code}: {self.detail}"


class Ended(Refused):
    """The session has ended or never existed, and `code` says which."""
