"""Read numbers as people write them."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from shapsens.cli._reading._quoting import shown

# Not NFKC, which would turn 10² into 102.
_TO_ASCII = (
    {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
    | dict.fromkeys(map(ord, "−–‐‑"), ord("-"))
    | dict.fromkeys(map(ord, "\u00a0\u2009\u202f\u3000"), ord(" "))
    | {ord("’"): ord("'")}
)
_BEYOND_PLAIN = re.compile(r"[^0-9eE.+\-\t]")
_DIGITS = r"[.,]?\d(?:[\d.,']| (?=\d))*(?:[eEdD][+-]?\d+)?"
_SYMBOLS = "$€£¥₹₩%"
_QUANTITY = re.compile(
    rf"^(?P<sign>[+-]?)(?P<currency>[{_SYMBOLS}]?) ?(?P<digits>[+-]?{_DIGITS})"
    r"(?P<unit> ?[^\d\s.,+\-()]\D{0,11}[23]?)?$"
)


def _grammar(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands} ']\d{{3}})+"
    lakhs = rf"[1-9]\d?(?:[{thousands}]\d\d)+[{thousands}]\d{{3}}"
    return re.compile(
        rf"[+-]?(?:(?:\d+|{grouped}|{lakhs})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eEdD][+-]?\d+)?"
    )


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_FOR_PYTHON = {".": str.maketrans("dD", "ee", ", '"), ",": str.maketrans("dD,", "ee.", ". '")}


@dataclass(frozen=True)
class Readings:
    """A column's filled cells, and their values under each decimal mark (NaN where none)."""

    text: pd.Series
    values: dict[str, pd.Series]
    #: What is written beside every number, such as "%" or "kg".
    unit: str
    #: The cells that are numbers, though perhaps in a unit that the others lack.
    is_numeric: pd.Series

    @property
    def mark(self) -> str | None:
        """The decimal mark that reads more of the cells, if either does."""
        point, comma = self.values["."].count(), self.values[","].count()
        return None if point == comma else "." if point > comma else ","


def looks_numeric(text: pd.Series) -> pd.Series:
    """Return which cells are numbers under some convention."""
    return text.str.fullmatch(rf"[(+\-−]?[{_SYMBOLS}]?{_DIGITS} ?[{_SYMBOLS})\-]?").astype(bool)


def read_numbers(text: pd.Series, is_number: pd.Series | None = None) -> Readings:
    """Read filled cells under both decimal marks; ``is_number`` marks a workbook's numbers."""
    readings = _read_plain(text) or _read_written(text)
    if is_number is not None:
        readings.values[","] = readings.values[","].mask(is_number, readings.values["."])
    return readings


def _read_plain(text: pd.Series) -> Readings | None:
    """Read quickly a column as programs write it; return None for any other."""
    joined = "\t".join(text.tolist())
    if _BEYOND_PLAIN.search(joined):
        return None
    try:
        point = text.astype(float)
    except ValueError:
        return None
    comma = _parse(text, ",") if "." in joined else point
    return Readings(text, {".": point, ",": comma}, "", point.notna())


def _read_written(text: pd.Series) -> Readings:
    digits, units = _split_units(text)
    values = {mark: _parse(digits, mark) for mark in _GRAMMARS}
    parsed = values["."].notna() | values[","].notna()
    # "3 kg" and "3%" are quantities, but among other endings "3rd" and "3B" are labels.
    is_numeric = parsed & units.isin([u for u in units.unique() if u[:1] in f" {_SYMBOLS}°"])
    bare_units = units[parsed].map({unit: unit.strip() for unit in units.unique()})
    unit = bare_units.mode().iloc[0] if parsed.any() else ""
    in_unit = bare_units.eq(unit).reindex(text.index, fill_value=False)
    if in_unit.mean() > 0.8:
        is_numeric |= in_unit
    scale = 100 if unit == "%" else 1
    values = {mark: numbers.where(in_unit) / scale for mark, numbers in values.items()}
    return Readings(text, values, unit, is_numeric)


def choose_values(
    column: Readings, file_marks: set[str], separator: str | None, notes: list[str]
) -> pd.Series:
    """Return a column's values under the decimal mark that it, or else its file, shows."""
    point, comma = column.values["."], column.values[","]
    differ = point.ne(comma) & point.notna() & comma.notna()
    if len(file_marks) == 1:
        return column.values[next(iter(file_marks))]
    # In a file with both marks, one mistyped 2,5 must not turn each 1.234 into a thousand.
    if differ.sum() <= abs(point.count() - comma.count()):
        return column.values[column.mark or "."]

    line = differ.idxmax()
    example = column.text[line]
    if separator == "," and "," not in example:
        return point
    doubt = (
        f"line {line}, column {column.text.name!r}: {shown(example)} is {point[line]:g} with a "
        f"decimal point and {comma[line]:g} with a decimal comma"
    )
    if not np.allclose(point * (comma[line] / point[line]), comma, atol=0, equal_nan=True):
        raise ValueError(f"{doubt}; say which with --decimal point or --decimal comma")
    chosen = comma if "," in example and separator != "," else point
    notes.append(f"{doubt}; took {chosen[line]:g}, which changes no share (--decimal sets it)")
    return chosen


def _split_units(text: pd.Series) -> tuple[pd.Series, pd.Series]:
    """Return each cell's signed digits, and the unit or currency written with them."""
    # Accountants write a negative number in brackets, or with the sign behind it.
    signed = text.str.translate(_TO_ASCII).str.replace(r"^\((.+)\)$|^(.+)-$", r"-\1\2", regex=True)
    parts = signed.str.extract(_QUANTITY).astype(object)
    parts = parts.where(parts.notna(), "")
    return parts["sign"] + parts["digits"], parts["currency"] + parts["unit"]


def _parse(digits: pd.Series, mark: str) -> pd.Series:
    valid = digits[digits.str.fullmatch(_GRAMMARS[mark]).astype(bool)]
    return valid.str.translate(_FOR_PYTHON[mark]).astype(float).reindex(digits.index)
