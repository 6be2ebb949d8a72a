"""Figures with their targets, as Markdown and as data."""

import operator
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from statistics import median

RELATIONS = {"at least": operator.ge, "at most": operator.le, "under": operator.lt}


@dataclass(frozen=True)
class Target:
    relation: str
    bound: float

    def is_met(self, values: Sequence[float]) -> bool:
        return bool(RELATIONS[self.relation](median(values), self.bound))


@dataclass(frozen=True)
class Figure:
    name: str
    rounds: Sequence[float]
    target: Target | None

    def cells(self) -> list[str]:
        measured = [self.name, number(median(self.rounds)), spread(self.rounds) or "one run"]
        if not self.target:
            return [*measured, "", ""]
        verdict = "met" if self.target.is_met(self.rounds) else "**missed**"
        return [*measured, f"{self.target.relation} {self.target.bound:g}", verdict]


@dataclass
class Report:
    part: str
    figures: list[Figure] = field(default_factory=list)
    details: dict[str, dict[str, list[float]]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    failure: str | None = None

    def figure(self, name: str, rounds: Sequence[float], target: Target | None = None) -> None:
        self.figures.append(Figure(name, rounds, target))

    def detail(self, row: str, columns: dict[str, float]) -> None:
        """Adds one round to a row of the second table."""
        for column, value in columns.items():
            self.details.setdefault(row, {}).setdefault(column, []).append(value)

    def ratio(self, name: str, column: str, row: str, base: str, target: Target | None = None) -> None:
        """Divides round by round, so that a slow moment of the machine falls on both sides."""
        pairs = zip(self.details[row][column], self.details[base][column], strict=True)
        self.figure(name, [ours / theirs for ours, theirs in pairs], target)

    def markdown(self) -> str:
        blocks = [f"## {self.part}", *self.notes]
        if self.figures:
            rows = [figure.cells() for figure in self.figures]
            blocks.append(table(["figure", "median", "spread", "target", "result"], rows))
        if self.details:
            columns = list(dict.fromkeys(column for row in self.details.values() for column in row))
            rows = [[name, *(cell(row.get(column, [])) for column in columns)] for name, row in self.details.items()]
            blocks.append(table(["median (spread)", *columns], rows))
        if self.failure:
            blocks.append(f"**Failed:** {self.failure}")
        return "\n\n".join(blocks)

    def data(self) -> dict[str, object]:
        figures = [
            {**asdict(each), "median": median(each.rounds), "met": each.target and each.target.is_met(each.rounds)}
            for each in self.figures
        ]
        return {**asdict(self), "figures": figures}


def percentile(ordered: Sequence[float], share: float) -> float:
    return ordered[min(int(len(ordered) * share), len(ordered) - 1)]


def number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def spread(values: Sequence[float]) -> str:
    return f"{number(min(values))} to {number(max(values))}" if len(values) > 1 else ""


def cell(values: Sequence[float]) -> str:
    if not values:
        return ""
    return number(median(values)) + (f" ({spread(values)})" if len(values) > 1 else "")


def table(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])
