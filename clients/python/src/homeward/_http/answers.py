"""Judges what came back from a URL."""

import json
from typing import Any, NamedTuple

from ..errors import Ended, NoSeat, Refused
from .connection import BadAnswer, Reply


class Answer(NamedTuple):
    """Homeward's own word."""

    reply: Reply
    region: str | None
    fields: dict[str, Any]

    @property
    def is_outage(self) -> bool:
        return self.reply.status >= 500 or self.reply.status == 408

    @property
    def is_overload(self) -> bool:
        return self.reply.status == 503 and self.fields.get("cause") == "overloaded"

    def refusal(self) -> Refused:
        status, code = self.reply.status, self.fields["code"]
        is_foreign = (status, self.fields.get("field")) == (403, "Homeward-Session")
        is_over = status == 410 or is_foreign or (status, code) == (404, "unknown_session")
        kind = Ended if is_over else NoSeat if code == "limit_reached" else Refused
        return kind(status, code, self.fields.get("detail", ""), self.fields, self.reply.retry_after())


def parse(reply: Reply, *, needs_header: bool) -> Answer:
    """Raises `BadAnswer` for a gateway's, so that its 404 or 410 logs nobody out."""
    try:
        fields = {} if reply.status == 204 else json.loads(reply.body.decode())
    except (ValueError, RecursionError):
        fields = None
    region = reply.region()
    if isinstance(fields, dict) and (reply.status < 300 or "code" in fields):
        is_ours = region or (not needs_header and _has_our_form(reply, fields))
        if is_ours:
            return Answer(reply, region, fields)
    raise BadAnswer(f"status {reply.status}, in an answer that is not Homeward's")


def _has_our_form(reply: Reply, fields: dict[str, Any]) -> bool:
    return reply.status < 300 or (reply.is_problem() and fields.get("status") == reply.status)
