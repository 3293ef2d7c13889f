"""Libraries that only some features need."""

from typing import Any


def require_pandas(feature: str) -> Any:
    try:
        import pandas
    except ImportError as error:
        raise ImportError(f"{feature} needs pandas. Run `pip install pandas`.") from error
    return pandas
