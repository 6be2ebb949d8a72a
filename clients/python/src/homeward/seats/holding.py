"""What a machine holds, and the single requests that change it. It has no thread and never waits."""

import logging
from pathlib import Path

from .._http import is_header_safe
from ..errors import Ended, NoSeat, Unavailable, Unverified
from . import borrow_file
from .certificates import Certificate, Challenge, Verifier
from .routes import Answer, Routes

# Nobody meant these endings. After any other, a new seat would undo what a person or a rule decided.
ACCIDENTS = frozenset({"expired", "moved", "region_failed", "unknown_session"})
DEFAULT_HEARTBEAT_SECONDS = 60.0

logger = logging.getLogger("homeward")


class Holding:
    """One thread at a time may call its methods, but any may read `proof` and `borrowed`."""

    def __init__(self, routes: Routes, verifier: Verifier, file: Path | None, *, queues: bool) -> None:
        self._routes, self._verifier, self._file, self._queues = routes, verifier, file, queues
        self._session_id: str | None = None
        self._latest: Certificate | None = None
        self._borrowed: Certificate | None = None
        # The server's word of a loan whose certificate is elsewhere, such as with another process of this machine.
        self._is_lent = False
        self._may_be_in_line = False
        self._heartbeat_seconds = DEFAULT_HEARTBEAT_SECONDS

    @property
    def borrowed(self) -> Certificate | None:
        return _if_valid(self._borrowed)

    @property
    def proof(self) -> Certificate | None:
        return _if_valid(self._latest) or self.borrowed

    def seconds_to_heartbeat(self) -> float:
        if not (latest := self._latest):
            return 0
        return min(self._heartbeat_seconds, latest.lifetime * 0.85) - latest.since.elapsed()

    def restore(self) -> bool:
        if saved := self._file and borrow_file.load(self._file, self._verifier):
            self._session_id, self._borrowed = saved
        return bool(saved)

    def renew(self) -> None:
        """Sends a heartbeat, or takes a seat if there is none. `Ended` means that there must be no further try."""
        if self._session_id and (last := self._latest or self._borrowed):
            challenge = Challenge()
            try:
                answer = self._routes.heartbeat(self._session_id, challenge.nonce, last.text)
            except Ended as ending:
                self.forget()
                if ending.code not in ACCIDENTS:
                    raise
            else:
                self._latest = self._verifier.fresh(answer["certificate"], challenge)
                return
        self._start()

    def borrow(self, seconds: int) -> Certificate:
        if not self._file:
            raise ValueError("to borrow, give the seat a borrow_file")
        # After a sleep, the session may have expired before the next heartbeat could find out.
        self.renew()
        challenge = Challenge()
        answer = self._routes.borrow(self._require_session(), challenge.nonce, seconds)
        certificate = self._verifier.fresh(answer.get("certificate"), challenge)
        if certificate.claims.get("borrowed") is not True:
            raise Unverified("the certificate is not that of a borrowed seat")
        borrow_file.save(self._file, self._require_session(), certificate)
        self._borrowed = certificate
        return certificate

    def end_borrowing(self) -> None:
        challenge = Challenge()
        answer = self._routes.borrow(self._require_session(), challenge.nonce, 0)
        self._latest = self._verifier.fresh(answer.get("certificate"), challenge)
        self._drop_borrowed()

    def forget(self) -> None:
        """For a session that has ended."""
        self._drop_borrowed()
        self._session_id = self._latest = None

    def release(self) -> None:
        """Leaves the line, and gives back a seat that is not borrowed. Where that fails, silence does the same."""
        session_id = None if self.borrowed or self._is_lent else self._session_id
        was_in_line, self._may_be_in_line = self._may_be_in_line, False
        self._session_id = self._latest = self._borrowed = None
        try:
            if was_in_line:
                # This is a start too, which succeeds if the machine's turn has just come.
                self._give_back(self._routes.start(wait=False))
            elif session_id:
                self._routes.log_out(session_id)
        except NoSeat:
            pass
        except Exception as error:
            logger.warning("Cannot give the seat back: %s", error)

    def _start(self) -> None:
        challenge = Challenge()
        was_in_line, self._may_be_in_line = self._may_be_in_line, self._queues
        try:
            answer = self._routes.start(nonce=challenge.nonce, **({"wait": True} if self._queues else {}))
        except NoSeat as refusal:
            self._may_be_in_line = refusal.position is not None
            raise
        except Exception:
            self._may_be_in_line = was_in_line
            raise
        self._may_be_in_line = False
        try:
            certificate = self._verifier.fresh(answer.get("certificate"), challenge)
            if not is_header_safe(answer.get("session_id")):
                raise Unverified("the answer has no session ID")
        except Unverified:
            self._give_back(answer)
            raise
        self._session_id, self._latest = answer["session_id"], certificate
        self._is_lent = "borrowed_until" in answer
        seconds = answer.get("heartbeat_seconds")
        self._heartbeat_seconds = seconds if isinstance(seconds, int | float) and seconds > 0 else certificate.lifetime

    def _give_back(self, started: Answer) -> None:
        """A seat that the machine had before may be borrowed, and is left alone."""
        if started.get("result") != "REFRESHED" and is_header_safe(started.get("session_id")):
            try:
                self._routes.log_out(started["session_id"])
            except Exception as error:
                logger.warning("Cannot give the seat back: %s", error)

    def _drop_borrowed(self) -> None:
        if self._borrowed and self._file:
            borrow_file.remove(self._file)
        self._borrowed, self._is_lent = None, False

    def _require_session(self) -> str:
        if not self._session_id:
            raise Unavailable("the seat is lost, and has not been regained")
        return self._session_id


def _if_valid(certificate: Certificate | None) -> Certificate | None:
    return certificate if certificate and certificate.is_valid() else None
