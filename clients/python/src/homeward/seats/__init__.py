"""Holds one seat of a floating licence. It needs the package's `seats` extra."""

from ..errors import Ended, NoSeat, Refused, Unavailable, Unverified
from .seat import Seat

__all__ = ["Ended", "NoSeat", "Refused", "Seat", "Unavailable", "Unverified"]
