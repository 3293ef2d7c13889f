"""Turn a text file's bytes into text."""

import codecs
import re

# UTF-32 comes first, as its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an .xls or password-protected workbook; save it as plain .xlsx or CSV",
    b"\x1f\x8b": "compressed with gzip; unpack it, or pipe it in with - as the file",
    b"PAR1\x15": "a Parquet file; save it as CSV",
    b"%PDF": "a PDF document; save the table as CSV or .xlsx",
}
_CONTROL_BYTE = re.compile(rb"[\x01-\x08\x0e-\x19]")
# Python's "surrogateescape" keeps byte b as the code point 0xDC00 + b.
_AS_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "backslashreplace") for byte in range(128, 256)
}


def decode(data: bytes, encoding: str | None) -> tuple[str, str | None]:
    """Return the text and, if its code page had to be guessed, a note that says so.

    A wrong guess garbles names and labels, but equal labels stay equal and digits stay
    digits, so the numbers are the same.
    """
    for signature, kind in _OTHER_FORMATS.items():
        if data.startswith(signature):
            raise ValueError(f"the file is {kind}")
    encoding = encoding or _marked_encoding(data)
    if encoding is None and len(_CONTROL_BYTE.findall(data[:1000])) > 10:
        raise ValueError("the file is neither text nor an .xlsx workbook; save it as CSV")
    try:
        return data.decode(encoding or "utf-8"), None
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding or "utf-8", "replace").count("\n") + 1
    if encoding:
        raise ValueError(f"line {line} is not valid {encoding}; name the right one with --encoding")
    text = data.decode("utf-8", "surrogateescape").translate(_AS_WINDOWS_1252)
    return text, (
        f"line {line} is not UTF-8, so such text was read as Windows-1252; "
        "if names look wrong, give the code page with --encoding"
    )


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    # In UTF-16 without a mark, every digit and separator has a zero byte on the same side.
    start = data[:4000]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
