"""Read the cells of an xlsx workbook."""

import datetime
import io
import warnings
import zipfile
import zlib
from itertools import zip_longest
from typing import Any

import openpyxl
import pandas as pd

from shapsens.cli._reading._cells import HEADER_SEARCH_ROWS, Cells, find_header, grid, visible
from shapsens.cli._reading._names import find_name, tidy
from shapsens.cli._reading._options import Options
from shapsens.cli._reading._quoting import listing

MAX_UNPACKED_BYTES = 500_000_000

# XML parsers raise subclasses of SyntaxError.
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, IndexError, OSError, SyntaxError)


def read_workbook(data: bytes, options: Options) -> Cells:
    """Return the cells of the sheet that was asked for, or of the one that has the target."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise ValueError(
                    f"the workbook unpacks to over {MAX_UNPACKED_BYTES // 10**6} MB; "
                    "save the sheet as CSV"
                )
        with warnings.catch_warnings():
            # These are about styles and extensions, which do not touch the values.
            warnings.filterwarnings("ignore", module="openpyxl")
            workbook = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            return _read_sheet(_choose_sheet(workbook.worksheets, options))
    except _DAMAGE:
        raise ValueError(
            "the file is damaged, or is an archive but not an .xlsx workbook; "
            "save the table as .xlsx or CSV"
        ) from None


def _choose_sheet(worksheets: list[Any], options: Options) -> Any:
    sheets = {tidy(sheet.title): sheet for sheet in worksheets}
    if options.sheet is not None:
        numbered = {str(number): sheet for number, sheet in enumerate(worksheets, 1)}
        if options.sheet in numbered and options.sheet not in sheets:
            return numbered[options.sheet]
        return sheets[find_name(options.sheet, list(sheets), "--sheet", kind="sheet")]
    shown = [name for name, sheet in sheets.items() if sheet.sheet_state == "visible"]
    if len(shown) == 1:
        return sheets[shown[0]]
    depth = options.header_row or HEADER_SEARCH_ROWS
    matches = [
        name for name in shown if find_header(_read_sheet(sheets[name], depth).text, options)
    ]
    if len(matches) == 1:
        return sheets[matches[0]]
    raise ValueError(
        f"{'several sheets have' if matches else 'no sheet has'} a column {options.target[0]!r}; "
        f"choose one of {listing(matches or shown)} with --sheet"
    )


def _read_sheet(sheet: Any, max_row: int | None = None) -> Cells:
    sheet.reset_dimensions()  # Some programs record a wrong size, which would cut the table.
    rows = {
        line: row
        for line, row in enumerate(sheet.iter_rows(max_row=max_row, values_only=True), 1)
        if row.count(None) < len(row)
    }
    columns = dict(enumerate(zip_longest(*rows.values())))
    values = pd.DataFrame(columns, index=list(rows), dtype=object)
    return Cells(
        grid(values.map(_as_text).to_numpy().tolist(), list(rows)),
        is_number=values.map(type).isin([int, float]),
    )


def _as_text(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, float) and value.is_integer():
        return repr(value).removesuffix(".0")
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return visible(str(value))
