"""A client for Homeward, the multi-region session router.

Django's session engine is `homeward.django`, and a licensed app's client is `homeward.seats`.
"""

from .backend import Backend
from .errors import Ended, HomewardError, NoSeat, Refused, Unavailable, Unverified
from .records import ListedSession, Listing, Session, Started

__all__ = [
    "Backend",
    "Ended",
    "HomewardError",
    "ListedSession",
    "Listing",
    "NoSeat",
    "Refused",
    "Session",
    "Started",
    "Unavailable",
    "Unverified",
]
