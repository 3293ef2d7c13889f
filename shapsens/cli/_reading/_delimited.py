"""Split delimited text into cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

import pandas as pd

from shapsens.cli._reading._cells import HEADER_SEARCH_ROWS, Cells, find_header, grid, visible
from shapsens.cli._reading._options import Options

MAX_CELLS = 20_000_000

# Commas and spaces come last, as they also occur inside names and numbers.
_SEPARATORS = "\t;|, "
_EXCEL_HINT = re.compile(r'"?sep=(.)"?[,;]*$', re.IGNORECASE | re.MULTILINE)
_LEADING_COMMENTS = re.compile(r"(?:#.*\n)*")
_COMMENT_MARK = re.compile(r"^#+ *(?=\w)(?!of\b)", re.MULTILINE)
# An open quote would swallow this last line along with the rest of the file.
_END = "\x00end"


def read_delimited(text: str, options: Options) -> Cells:
    """Return the cells of CSV, TSV or similar text."""
    text = visible(text).replace("\r\n", "\n").replace("\r", "\n")
    hint = _EXCEL_HINT.match(text)
    # NumPy and many solvers write the column names as a comment.
    text = _LEADING_COMMENTS.sub(lambda top: _COMMENT_MARK.sub("", top[0]), text, count=1)
    separator = options.separator or (hint[1] if hint else _find_separator(text, options))

    lines, rows = zip(*_records(f"{text}\n{_END}", separator), strict=True)
    if rows[-1] != [_END]:
        raise _open_quote(lines[-1])
    widths = pd.Series(map(len, rows[:-1]), index=lines[:-1])
    if len(widths) * widths.max() > MAX_CELLS:
        raise ValueError(f"the table has over {MAX_CELLS:,} cells; analyse a sample of its rows")
    return Cells(grid(rows[:-1], lines[:-1]), separator=separator, widths=widths)


def _records(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Yield each record's first line number and its fields."""
    source: Iterator[str] = io.StringIO(text)
    if separator == " ":
        source = (line.expandtabs(1).strip() + "\n" for line in source)
    reader = csv.reader(source, delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for fields in reader:
            yield line, fields
            line = reader.line_num + 1
    except csv.Error:
        raise _open_quote(line) from None


def _find_separator(text: str, options: Options) -> str:
    """Return the separator that sets a target's name apart, or else the most regular one."""
    depth = HEADER_SEARCH_ROWS + (options.header_row or 0)
    top = "".join(islice(io.StringIO(text), depth))
    scores = {}
    for separator in _SEPARATORS:
        try:
            records = dict(_records(top, separator))
        except ValueError:
            continue
        header = find_header(grid(list(records.values()), list(records)), options)
        widths = Counter(len(fields) for fields in records.values() if len(fields) > 1)
        # A title can name the target too, but the lines below it do not split as it does.
        if header is not None and widths[len(records[header])] > len(records) / 2:
            return separator
        scores[separator] = (
            header is not None and separator != " ",
            max(widths.values(), default=0),
        )
    return max(scores, key=scores.__getitem__, default=",")


def _open_quote(line: int) -> ValueError:
    return ValueError(f'line {line} opens a quote (") that is not closed; close or remove it')
