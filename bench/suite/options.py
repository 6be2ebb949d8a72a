"""The command line."""

import argparse
import os
import shutil
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Options:
    parts: list[str]
    binary: Path
    against: Path | None
    quick: bool
    rounds: int
    seconds: int
    churn: int
    workers: int
    hold: bool
    list_only: bool
    json: Path | None

    def size(self, full: int, quick: int) -> int:
        return quick if self.quick else full

    @property
    def owners(self) -> int:
        """The usual population. Each owner has two sessions."""
        return self.size(50_000, 1_000)


def at_least(least: int) -> Callable[[str], int]:
    def number(text: str) -> int:
        if int(text) < least:
            raise argparse.ArgumentTypeError(f"must be {least} or more")
        return int(text)

    return number


def program(text: str) -> Path:
    found = shutil.which(text)
    if not found:
        raise argparse.ArgumentTypeError(f"{text!r} is not a program")
    return Path(found).absolute()


def parse(known: list[str]) -> Options:
    parser = argparse.ArgumentParser(
        prog="bench/run",
        description="Measures Homeward on loopback. Tables go to stdout, progress to stderr.",
        epilog="HOMEWARD_BIN names a binary to measure instead of a fresh release build.",
    )
    add = parser.add_argument
    add("parts", nargs="*", metavar="part", help=f"{', '.join(known)} (default: all)")
    add("--quick", action="store_true", help="a smoke test: few sessions, one short round, no usable figures")
    add("--rounds", type=at_least(1), metavar="N", help="rounds of each measurement (default: 3)")
    add("--seconds", type=at_least(1), metavar="N", help="length of a round (default: 4)")
    add("--churn", type=at_least(0), metavar="SECONDS", help="churn at the end of million; 0 for none (default: 600)")
    add("--workers", type=at_least(1), default=1, metavar="N", help="for each node and each baseline (default: 1)")
    add("--against", type=program, metavar="BINARY", help="the other build, for the part builds (default: the same)")
    add("--json", type=Path, metavar="FILE", help="also write every round's figures there")
    add("--hold", action="store_true", help="set rates up, print its wrk commands and process IDs, and wait")
    add("--list", action="store_true", help="print the parts that would run")
    given = parser.parse_intermixed_args()
    for part in given.parts:
        if part not in known:
            parser.error(f"there is no part {part!r}; choose from {', '.join(known)}")
    if given.hold and set(given.parts) - {"rates"}:
        parser.error("--hold goes with rates alone")
    return Options(
        parts=["rates"] if given.hold else list(dict.fromkeys(given.parts or known)),
        binary=Path(os.environ.get("HOMEWARD_BIN", "target/release/homeward")).absolute(),
        against=given.against,
        quick=given.quick,
        rounds=given.rounds or (1 if given.quick else 3),
        seconds=given.seconds or (1 if given.quick else 4),
        churn=(3 if given.quick else 600) if given.churn is None else given.churn,
        workers=given.workers,
        hold=given.hold,
        list_only=given.list,
        json=given.json,
    )
