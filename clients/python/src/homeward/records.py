"""What the backend API answers. IDs and private data are left out of each `repr`, which ends up in logs."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import Any


@dataclass(frozen=True, slots=True)
class Started:
    session_id: str = field(repr=False)
    handle: str
    ttl_seconds: float


@dataclass(frozen=True, slots=True)
class Session:
    handle: str
    owner: str | None
    policy: str
    private: Any = field(repr=False)
    revision: int
    ttl_seconds: float


@dataclass(frozen=True, slots=True)
class ListedSession:
    handle: str
    device_type: str | None
    device_name: str | None
    network: str | None
    started_at: datetime
    last_seen_at: datetime


@dataclass(frozen=True, slots=True)
class Listing:
    sessions: list[ListedSession]
    unreached: list[str]
    """The regions whose sessions are missing because they did not answer."""
