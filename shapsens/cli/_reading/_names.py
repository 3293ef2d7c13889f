"""Match the names in options with the names in a file."""

import csv
import difflib
import unicodedata
from collections.abc import Sequence

from shapsens.cli._reading._quoting import listing


def tidy(name: str) -> str:
    """Return a name on one line, with single spaces and composed accents."""
    # Under an ASCII locale, Python passes the bytes of a UTF-8 argument as surrogates.
    name = name.encode("utf-8", "surrogateescape").decode("utf-8", "replace")
    return " ".join(unicodedata.normalize("NFC", name).split())


def fold(name: str) -> str:
    """Return what is left of a name when case, spacing and letter width are ignored."""
    return unicodedata.normalize("NFKC", tidy(name)).casefold()


def find_name(wanted: str, names: Sequence[str], option: str, kind: str = "column") -> str:
    """Return the name that ``wanted`` stands for. An exact match wins, as T may not be t."""
    if tidy(wanted) in names:
        return tidy(wanted)
    matches = list(dict.fromkeys(name for name in names if fold(name) == fold(wanted)))
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise ValueError(
            f"{option}: {wanted!r} could be any of {listing(matches)}; type it exactly"
        )
    folded = {fold(name): name for name in names}
    close = difflib.get_close_matches(fold(wanted), folded, n=1)
    guess = f" (did you mean {folded[close[0]]!r}?)" if close else ""
    raise ValueError(f"{option}: no {kind} {wanted!r}{guess} among {listing(names)}")


def find_names(lists: Sequence[str], names: Sequence[str], option: str) -> list[str]:
    """Return the columns in comma-separated lists; a name may have a comma of its own."""
    known = {fold(name) for name in names}
    wanted = []
    for text in lists:
        parts = [text] if fold(text) in known else next(csv.reader([tidy(text)]))
        wanted += [part for part in parts if part.strip()]
    return list(dict.fromkeys(find_name(name, names, option) for name in wanted))
