"""Find the table among a file's cells."""

import re

import pandas as pd

from shapsens.cli._reading._cells import HEADER_SEARCH_ROWS, Cells, find_header
from shapsens.cli._reading._names import find_name, fold, tidy
from shapsens.cli._reading._numbers import looks_numeric
from shapsens.cli._reading._options import Options
from shapsens.cli._reading._quoting import listing

_PANDAS_PLACEHOLDER = re.compile(r"Unnamed: \d+")
_SUMMARY = re.compile(
    r"((grand )?totals?|sum|summe|gesamt|mean|average|avg|median|std|stdev|min|max|count):?"
)


def find_table(
    cells: Cells, options: Options, notes: list[str]
) -> tuple[dict[int, str], pd.DataFrame]:
    """Return the names of the columns by position, and the rows of data."""
    text = cells.text[cells.text.ne("").any(axis=1)]
    if text.empty:
        raise ValueError("the file is empty" if cells.separator else "the sheet is empty")
    header = _header_line(text, options)
    names = _names(text.loc[header])

    body = text[text.index > header].drop(index=options.skip_rows, errors="ignore")
    # Files that were joined end to end repeat their header.
    body = body[body.ne(text.loc[header]).any(axis=1)]
    if cells.widths is not None:
        body = _without_comments(body, cells.widths, max(names) + 1)
        _refuse_long_rows(body, cells.widths, header)
    body = _without_summary(_without_units(body, notes), notes)
    if body.empty:
        raise ValueError(f"there are no rows of data below the column names on line {header}")

    unnamed = [place + 1 for place in body if place not in names and body[place].ne("").any()]
    if unnamed:
        notes.append(f"left out columns with no name on line {header}: number {listing(unnamed)}")
    return names, body


def refuse_short_rows(cells: Cells, lines: pd.Index, needed: int) -> None:
    """Refuse a line that ends before the last column in use: its fields may have shifted."""
    if cells.widths is None:
        return
    widths = cells.widths.loc[lines]
    if (widths < needed).any():
        line = (widths < needed).idxmax()
        raise ValueError(
            f"line {line} has only {widths[line]} of {needed} fields; "
            f"complete it, or leave it out with --skip-rows {line}"
        )


def _names(row: pd.Series) -> dict[int, str]:
    return {
        place: tidy(name)
        for place, name in row.items()
        if name and not _PANDAS_PLACEHOLDER.fullmatch(name)
    }


def _header_line(text: pd.DataFrame, options: Options) -> int:
    line = find_header(text, options)
    if line is not None:
        return line
    if options.header_row is not None and options.header_row not in text.index:
        raise ValueError(f"--header-row {options.header_row}: that line is empty or past the end")
    filled = text.head(HEADER_SEARCH_ROWS).ne("").sum(axis=1)
    line = options.header_row or int((filled >= filled.median()).idxmax())
    names = list(_names(text.loc[line]).values())
    if len(names) < 2:
        raise ValueError(
            f"line {line} has only one column, {listing(names)}, and a table needs a target and "
            "an input; if it has more, give --separator or --header-row"
        )
    try:
        find_name(options.target[0], names, "--target")
    except ValueError as error:
        raise ValueError(
            f"{error} on line {line}; if these are not the names, give --header-row or --separator"
        ) from None
    return line


def _without_comments(body: pd.DataFrame, widths: pd.Series, n_columns: int) -> pd.DataFrame:
    odd = body[widths.loc[body.index] != n_columns]
    return body.drop(index=odd.index[odd[0].str.match(r"#(\s|$)|```").astype(bool)])


def _refuse_long_rows(body: pd.DataFrame, widths: pd.Series, header: int) -> None:
    spills = body.iloc[:, widths[header] :].ne("").any(axis=1)
    if spills.any():
        line = spills.idxmax()
        raise ValueError(
            f"line {line} has {widths[line]} fields but line {header} names {widths[header]}; "
            "quote values that contain the separator, or give --separator, --header-row "
            f"or --skip-rows {line}"
        )


def _without_units(body: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Leave out a first row that has words above numbers and nothing that could be data."""
    if len(body) < 2:
        return body
    first, below = body.iloc[0], body.iloc[1:HEADER_SEARCH_ROWS]
    written = first.ne("")
    above_numbers = written & below.apply(looks_numeric).mean().gt(0.5)
    is_label = written & ~above_numbers & below.eq(first).any()
    if looks_numeric(first).any() or is_label.any() or not above_numbers.any():
        return body
    notes.append(f"left out line {first.name} as a row of units: {listing(list(first[written]))}")
    return body.iloc[1:]


def _without_summary(body: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Leave out last rows that start with a word such as "Total", unless it is a usual label."""
    while len(body):
        last = body.iloc[-1]
        place = last.ne("").idxmax()
        if not _SUMMARY.fullmatch(fold(last[place])) or body[place].eq(last[place]).sum() > 1:
            break
        notes.append(f"left out line {last.name} as a summary row: {last[place]!r}")
        body = body.iloc[:-1]
    return body
