"""Figures for the pages."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure


def panels(
    titles: Sequence[str], n_columns: int, x_label: str, y_label: str, height: float = 2.4
) -> list[Axes]:
    """Return a titled panel of one new figure for each title."""
    n_rows = ceil(len(titles) / n_columns)
    figure = Figure(figsize=(10, height * n_rows + 0.9), layout="constrained")
    figure.supxlabel(x_label, fontsize="medium")
    figure.supylabel(y_label, fontsize="medium")
    axes = [figure.add_subplot(n_rows, n_columns, k + 1) for k in range(len(titles))]
    for ax, title in zip(axes, titles, strict=True):
        ax.set_title(title, fontsize="medium")
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(which="minor", labelbottom=False, labelleft=False)
        ax.grid(alpha=0.25)
    return axes


@dataclass(frozen=True)
class Figures:
    """The folder of figures beside the pages."""

    folder: Path

    def embed(self, axes: Sequence[Axes], name: str, description: str) -> str:
        """Save the figure of `axes` with one legend, and return the Markdown that shows it."""
        entries: dict[str, Any] = {}
        for ax in axes:
            handles, labels = ax.get_legend_handles_labels()
            entries.update(zip(labels, handles, strict=True))
        figure: Any = axes[0].figure
        figure.legend(entries.values(), entries, loc="outside upper center", ncols=6, frameon=False)
        self.folder.mkdir(parents=True, exist_ok=True)
        figure.savefig(self.folder / f"{name}.png", dpi=100)
        return f"![{description}]({self.folder.name}/{name}.png)"
