"""An app for a test to stop and continue. It prints what it is told, and its handle for each line that it reads."""

import json
import sys

from homeward.seats import Seat

with Seat(
    **json.loads(sys.argv[1]),
    on_lost=lambda reason: print("lost", reason.code, flush=True),
    on_regained=lambda: print("regained", flush=True),
) as seat:
    for _ in sys.stdin:
        print(seat.handle, flush=True)
