"""A client for Homeward, the multi-region session router. Django's session engine is `homeward.django`."""

from .backend import Backend
from .errors import Ended, HomewardError, Refused, Unavailable
from .records import ListedSession, Listing, Session, Started

__all__ = [
    "Backend",
    "Ended",
    "HomewardError",
    "ListedSession",
    "Listing",
    "Refused",
    "Session",
    "Started",
    "Unavailable",
]
