"""Saved measurements: one JSON file for each section."""

import json
import platform
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import joblib
import numpy as np

from benchmarks.trials import Record, Trial
from shapsens._typing import Array

_PACKAGES = ("shapsens", "numpy", "scipy", "scikit-learn", "SALib", "shapleyx", "sage-importance")


@dataclass(frozen=True)
class Row:
    """A trial's records. ``row[field]`` has one entry for each seed."""

    labels: dict[str, Any]
    machine: str
    records: list[Record]

    def __getitem__(self, field: str) -> Array:
        return np.array([record[field] for record in self.records])

    def __len__(self) -> int:
        return len(self.records)

    def mean(self, field: str = "error") -> float:
        """Average a field over the seeds."""
        return float(self[field].mean())

    @property
    def failures(self) -> list[str]:
        """The messages of the seeds that failed."""
        return [record["failure"] for record in self.records if "failure" in record]


class Store:
    """The rows of one section, in the order of its trials."""

    def __init__(self, path: Path, trials: list[Trial]) -> None:
        saved = json.loads(path.read_text()) if path.exists() else {}
        self._path, self._order = path, [trial.name for trial in trials]
        self._rows = {name: Row(**row) for name, row in saved.items()}

    @property
    def rows(self) -> dict[str, Row]:
        """The saved rows by name, leaving out those of trials that the section does not list."""
        return {name: self._rows[name] for name in self._order if name in self._rows}

    def save(self, trial: Trial, records: list[Record]) -> None:
        """Replace a trial's row, on disk too."""
        self._rows[trial.name] = Row(trial.labels, _machine(), records)
        rows = {name: vars(row) for name, row in self.rows.items()}
        self._path.parent.mkdir(parents=True, exist_ok=True)
        draft = self._path.with_suffix(".draft")
        draft.write_text(json.dumps(rows, default=lambda array: array.tolist()))
        draft.replace(self._path)

    def select(self, **labels: Any) -> list[Row]:
        """Return the rows with these labels in which no seed failed."""
        rows = (row for row in self.rows.values() if not row.failures)
        return [row for row in rows if labels.items() <= row.labels.items()]

    def find(self, **labels: Any) -> Row | None:
        """Return the first row with these labels, if there is one."""
        return next(iter(self.select(**labels)), None)


def _machine() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    packages = ", ".join(f"{name} {version(name)}" for name in _PACKAGES)
    return (
        f"{joblib.cpu_count()} cores of {next(names, platform.machine())}, {platform.system()}, "
        f"Python {platform.python_version()}, {packages}"
    )
