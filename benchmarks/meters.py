"""Time and memory of the running process."""

import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path

from benchmarks.trials import Record


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    """Return the least wall time of `work`."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def peak_gigabytes() -> float:
    """Return the most memory that this process has had resident."""
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, getrusage would count the parent process too.
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e9
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def footprint(work: Callable[[], object]) -> Record:
    """Return the wall time of `work` and the peak memory of the process after it."""
    return {"seconds": seconds(work), "gigabytes": peak_gigabytes()}
