"""This module writes the time series of an unsteady run as a CSV file and as a plot."""

import csv
import io
import math
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxvem.files.atomic import atomic_write
from jaxvem.results.picture import save_picture

Columns = dict[tuple[str, str], Float[np.ndarray, " steps"]]  # keyed by (name, quantity)

# A curve that stays below this fraction of the largest of its kind is left out of the plot.
NEGLIGIBLE = 1e-6
MAX_LEGEND_ROWS = 8
_LEGEND_STYLE: dict = dict(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small", frameon=False)


def write_table(path: Path, times: Float[np.ndarray, " steps"], columns: Columns) -> None:
    """Write a CSV file with a row for each step, and the time in its first column."""
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    # The quantity comes first, because a spreadsheet would evaluate a name such as "=A1".
    writer.writerow(["t", *(f"{quantity} at {name}" for name, quantity in columns)])
    writer.writerows(np.column_stack([times, *columns.values()]).tolist())
    with atomic_write(path) as file:
        file.write(text.getvalue().encode())


def plot_table(path: Path, times: Float[np.ndarray, " steps"], columns: Columns) -> None:
    """Plot the columns against time, with one panel for each kind of quantity, such as force."""
    from matplotlib.figure import Figure  # it takes longer to import than the rest of the package

    kinds = list(dict.fromkeys(quantity.split()[0] for _, quantity in columns))
    figure = Figure(figsize=(9, 2.2 * len(kinds)), layout="constrained")
    for axes, kind in zip(figure.subplots(len(kinds), sharex=True), kinds, strict=True):
        # A curve's label is the name, followed by the component if the quantity is a vector.
        curves = {
            name + q[len(kind) :]: v for (name, q), v in columns.items() if q.startswith(kind)
        }
        largest = max(abs(values).max() for values in curves.values())
        for label, values in curves.items():
            if abs(values).max() >= NEGLIGIBLE * largest:
                # Matplotlib would hide a label that begins with "_", and read "$" as mathematics.
                axes.plot(times, values, label=" " + label.replace("$", r"\$"))
        axes.set_ylabel(kind.capitalize())
        axes.legend(ncols=math.ceil(len(axes.lines) / MAX_LEGEND_ROWS), **_LEGEND_STYLE)
    axes.set_xlabel("t")
    save_picture(figure, path)
