"""What a section measures, and how the measurements are run."""

import os
import pickle
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

ROOT = Path(__file__).parent.parent
Record = dict[str, Any]


@dataclass(frozen=True)
class Trial:
    """One measurement, repeated over seeds: ``function(seed, **arguments)`` returns a record.

    A trial that is `alone` is timed: it gets a fresh process and the whole machine.
    """

    function: Callable[..., Record]
    arguments: dict[str, Any]
    n_seeds: int = 1
    alone: bool = False

    @property
    def labels(self) -> dict[str, Any]:
        """What identifies the trial among the saved results."""
        return {"measure": self.function.__name__, **self.arguments}

    @property
    def name(self) -> str:
        """The text that ``--match`` looks in."""
        return " ".join([self.function.__name__, *(f"{k}={v}" for k, v in self.arguments.items())])

    def run(self, seed: int) -> Record:
        """Measure once. A failure is a result too: the pages list it."""
        start = time.perf_counter()
        try:
            with warnings.catch_warnings(action="ignore"):
                record = self.function(seed, **self.arguments)
        except Exception as error:
            record = {"failure": f"{type(error).__name__}: {error}"}
        return record | {"cost": time.perf_counter() - start}


def run_trials(trials: Sequence[Trial], jobs: int) -> Iterator[tuple[Trial, list[Record]]]:
    """Yield each trial with its records, as soon as all its seeds are done."""
    shared = [trial for trial in trials if not trial.alone]
    records = Parallel(n_jobs=jobs, return_as="generator", batch_size=1)(
        delayed(_on_one_thread)(trial, seed) for trial in shared for seed in range(trial.n_seeds)
    )
    for trial in shared:
        yield trial, list(islice(records, trial.n_seeds))
    next(records, None)  # Lets joblib see that the work is over.
    for trial in trials:
        if trial.alone:
            yield trial, _in_fresh_process(trial)


def _on_one_thread(trial: Trial, seed: int) -> Record:
    with threadpool_limits(1):
        return trial.run(seed)


def _in_fresh_process(trial: Trial) -> list[Record]:
    unlimited = {k: v for k, v in os.environ.items() if not k.endswith("_NUM_THREADS")}
    with tempfile.TemporaryDirectory() as folder:
        exchange = Path(folder, "trial")
        exchange.write_bytes(pickle.dumps(trial))
        command = [sys.executable, "-m", "benchmarks.trials", str(exchange)]
        status = subprocess.run(command, cwd=ROOT, env=unlimited, check=False).returncode
        if status:
            return [{"failure": f"The process ended with status {status}.", "cost": 0}]
        return pickle.loads(exchange.read_bytes())


def _serve(exchange: Path) -> None:
    trial = pickle.loads(exchange.read_bytes())
    exchange.write_bytes(pickle.dumps([trial.run(seed) for seed in range(trial.n_seeds)]))


if __name__ == "__main__":
    _serve(Path(sys.argv[1]))
