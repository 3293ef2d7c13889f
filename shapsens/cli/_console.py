"""Write to standard output and standard error, whatever they can encode."""

import os
import sys
from typing import TextIO


def tell(kind: str, message: object) -> None:
    """Write a note, a warning or an error to standard error as a single line."""
    line = " ".join(part.strip() for part in str(message).splitlines())
    _write(sys.stderr, f"shapsens: {kind}: {line}\n")


def write_result(text: str, *, for_people: bool = True) -> None:
    """Write to standard output; what is meant for programs is UTF-8 unless on a terminal."""
    _write(sys.stdout, text.rstrip("\n") + "\n", utf8=not for_people)


def _write(stream: TextIO | None, text: str, *, utf8: bool = False) -> None:
    if stream is None:
        return
    try:
        if utf8 and hasattr(stream, "buffer") and not stream.isatty():
            stream.buffer.write(text.encode("utf-8", "backslashreplace"))
        else:
            encoding = stream.encoding or "utf-8"
            if not "±".encode(encoding, "ignore"):
                text = text.replace("±", "+/-")
            stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
        stream.flush()
    except OSError:
        # Python flushes again on exit, and would report the same failure a second time.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        raise
