"""The grid of cells that both text files and workbooks are read into."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest

import pandas as pd

from shapsens.cli._reading._names import fold
from shapsens.cli._reading._numbers import looks_numeric
from shapsens.cli._reading._options import Options

# How far below the top of a file the column names are looked for.
HEADER_SEARCH_ROWS = 200

# Terminal colour codes, control characters, zero-width marks and stray byte-order marks.
_INVISIBLE = re.compile(r"\x1b\[[\d;]*m|[\x00-\x08\x0e-\x1f\x7f\u200b\u200e\u200f\u2060\ufeff]")


@dataclass(frozen=True)
class Cells:
    """Cells as trimmed text, indexed by line number, with columns numbered from 0."""

    text: pd.DataFrame
    #: Text files: the field separator, and how many fields each line has.
    separator: str | None = None
    widths: pd.Series | None = None
    #: Workbooks: which cells are stored as numbers, so that their point is a decimal point.
    is_number: pd.DataFrame | None = None


def visible(text: str) -> str:
    """Return text without invisible characters and with composed accents."""
    return unicodedata.normalize("NFC", _INVISIBLE.sub("", text))


def grid(rows: Sequence[Sequence[str]], lines: Sequence[int]) -> pd.DataFrame:
    """Return rows of any length as a rectangle of trimmed text."""
    columns = (list(map(str.strip, column)) for column in zip_longest(*rows, fillvalue=""))
    return pd.DataFrame(dict(enumerate(columns)), index=pd.Index(lines, dtype=int), dtype=object)


def find_header(text: pd.DataFrame, options: Options) -> int | None:
    """Return the line of the column names: of those that name a target, the wordiest."""
    if options.header_row is None:
        top = text.drop(index=options.skip_rows, errors="ignore").head(HEADER_SEARCH_ROWS)
    else:
        top = text[text.index == options.header_row]
    targets = {fold(target) for target in options.target}
    candidates = top[top.map(fold).isin(targets).any(axis=1) & top.ne("").sum(axis=1).gt(1)]
    if candidates.empty:
        return None
    return int(
        candidates.apply(lambda row: (row.ne("") & ~looks_numeric(row)).sum(), axis=1).idxmax()
    )
