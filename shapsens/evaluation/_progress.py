"""The progress bar."""

import multiprocessing
import sys
import threading
import time
import warnings
from typing import Any

_DELAY_SECONDS = 2.0
_FORMAT = "{percentage:3.0f}%|{bar}| {n:,}/{total:,} runs [{elapsed}, {remaining} left{postfix}]"


def _someone_is_watching() -> bool:
    in_worker = (
        multiprocessing.current_process().name != "MainProcess"
        or threading.current_thread() is not threading.main_thread()
    )
    if in_worker:
        return False
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())


class Progress:
    """Runs done out of those asked for so far, time left, and precision against `tol`."""

    def __init__(self, verbose: Any, tol: float | None) -> None:
        automatic = verbose == "auto"
        self._enabled = _someone_is_watching() if automatic else bool(verbose)
        self._show_at = time.monotonic() + (_DELAY_SECONDS if automatic else 0.0)
        self._tol = tol
        self._bar: Any = None
        self._done = self._total = 0
        self._precision = ""

    def expect(self, n_rows: int) -> None:
        self._total += n_rows
        self.advance(0)

    def advance(self, n_rows: int) -> None:
        self._done += n_rows
        if self._bar is not None:
            self._bar.total = self._total
            self._bar.update(n_rows)
        elif self._enabled and self._total and time.monotonic() >= self._show_at:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # a notebook without widgets gets a text bar
                from tqdm.auto import tqdm

            self._bar = tqdm(
                total=self._total,
                initial=self._done,
                postfix=self._precision,
                bar_format=_FORMAT,
                dynamic_ncols=True,
                miniters=1,
                smoothing=0.05,
            )

    def report(self, precision: float) -> None:
        self._precision = f"±{precision:.2g}" + (f", tol {self._tol:g}" if self._tol else "")
        if self._bar is not None:
            self._bar.set_postfix_str(self._precision)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
