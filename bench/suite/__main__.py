"""Runs the chosen parts, and prints their tables. Wrong answers fail the run; missed targets do not."""

import json
import resource
import signal
import sys
import time
from http.client import HTTPException
from subprocess import SubprocessError

from . import machine
from .checks import Failure, progress
from .lab import Lab
from .options import Options, parse
from .parts import PARTS, rates
from .report import Report


def run_part(name: str, options: Options) -> Report:
    report, began = Report(name), time.monotonic()
    progress(f"{name}: setting up")
    with Lab(options) as lab:
        try:
            (rates.hold if options.hold else PARTS[name])(lab, report)
        except (Failure, OSError, HTTPException, SubprocessError) as failure:
            report.failure = str(failure)
            progress(f"{name} failed: {failure}\n{lab.last_words()}")
    progress(f"{name}: took {time.monotonic() - began:.0f} s")
    return report


def main() -> int:
    options = parse(list(PARTS))
    if options.list_only:
        print(*options.parts)
        return 0
    # wrk and the baselines take this limit as they find it.
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    described = machine.describe(options)
    print(*(f"- {name}: {value}" for name, value in described.items()), sep="\n", flush=True)
    reports = []
    for name in options.parts:
        reports.append(run_part(name, options))
        print(f"\n{reports[-1].markdown()}", flush=True)
        if options.json:
            parts = {report.part: report.data() for report in reports}
            options.json.write_text(json.dumps({"machine": described, "parts": parts}, indent=2) + "\n")
    return int(any(report.failure for report in reports))


if __name__ == "__main__":
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(130)
