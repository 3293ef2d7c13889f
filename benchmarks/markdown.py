"""Tables and numbers as Markdown that also reads well in a terminal."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass


def number(value: float) -> str:
    """Format a measurement to about three digits."""
    if 100 <= abs(value) < 1e6:
        return f"{value:,.0f}"
    return f"{value:.3g}" if value == 0 or 0.01 <= abs(value) < 100 else f"{value:.1e}"


def _cell(value: object) -> str:
    if isinstance(value, float):
        return number(value)
    if isinstance(value, int):
        return f"{value:,}"
    return "–" if value is None else str(value)


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Return a table with aligned columns."""
    body = [[_cell(value) for value in row] for row in rows]
    if not body:
        return "Not measured."
    widths = [max(3, *map(len, column)) for column in zip(header, *body, strict=True)]
    lines = [header, ["-" * width for width in widths], *body]
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)


def verdict(met: bool) -> str:
    """Say whether a target was met."""
    return "met" if met else "**missed**"


@dataclass(frozen=True)
class Target:
    """A bound on a measurement, from below or from above."""

    bound: float
    from_below: bool
    unit: str = ""

    def judge(self, value: float) -> list[str]:
        """Return the cells for the measured value, the target and the verdict."""
        sign, met = ("≥", value >= self.bound) if self.from_below else ("≤", value <= self.bound)
        return [number(value) + self.unit, f"{sign} {number(self.bound)}{self.unit}", verdict(met)]


def at_least(bound: float, unit: str = "") -> Target:
    return Target(bound, True, unit)


def at_most(bound: float, unit: str = "") -> Target:
    return Target(bound, False, unit)


JUDGED = ("measured", "target", "result")
