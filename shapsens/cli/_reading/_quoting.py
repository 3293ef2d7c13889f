"""Values and options as messages show them."""

import shlex
from collections.abc import Sequence

_MOST_LISTED = 12


def listing(items: Sequence[object]) -> str:
    """Return the first few items, for a message."""
    rest = len(items) - _MOST_LISTED
    return ", ".join(map(shown, items[:_MOST_LISTED])) + (f" and {rest} more" if rest > 0 else "")


def shown(value: object) -> str:
    """Return a value as a message quotes it."""
    return repr(value[:57] + "..." if isinstance(value, str) and len(value) > 60 else value)


def flag(option: str, value: str) -> str:
    """Return an option with its value, ready to paste into a shell."""
    return option + ("=" if value.startswith("-") else " ") + shlex.quote(value)
