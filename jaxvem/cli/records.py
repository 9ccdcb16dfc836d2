"""The table of an unsteady run's quantities, and its plot."""

import csv
import io
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxvem.files.atomic import atomic_write
from jaxvem.results.picture import save_picture

Columns = dict[tuple[str, str], Float[np.ndarray, " steps"]]  # by the name and then the quantity

# A curve that stays below this share of the largest of its kind is left out of the plot.
NEGLIGIBLE = 1e-6
MOST_LEGEND_ROWS = 8


def write_table(path: Path, times: Float[np.ndarray, " steps"], columns: Columns) -> None:
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    # A spreadsheet would run a heading that begins with a sign, so each begins with its quantity.
    writer.writerow(["t", *(f"{quantity} at {name}" for name, quantity in columns)])
    writer.writerows(np.column_stack([times, *columns.values()]).tolist())
    with atomic_write(path) as file:
        file.write(text.getvalue().encode())


def plot_table(path: Path, times: Float[np.ndarray, " steps"], columns: Columns) -> None:
    from matplotlib.figure import Figure  # it takes longer to import than the rest of the package

    kinds = list(dict.fromkeys(quantity.split()[0] for _, quantity in columns))
    figure = Figure(figsize=(9, 2.2 * len(kinds)), layout="constrained")
    for axes, kind in zip(figure.subplots(len(kinds), sharex=True), kinds, strict=True):
        curves = {
            name + q[len(kind) :]: v for (name, q), v in columns.items() if q.startswith(kind)
        }
        largest = max(abs(values).max() for values in curves.values())
        for label, values in curves.items():
            if abs(values).max() >= NEGLIGIBLE * largest:
                axes.plot(times, values, label=" " + label.replace("$", r"\$"))
        axes.set_ylabel(kind.capitalize())
        n_columns = -(-len(axes.lines) // MOST_LEGEND_ROWS)
        axes.legend(
            loc="upper left",
            bbox_to_anchor=(1, 1),
            fontsize="small",
            ncols=n_columns,
            frameon=False,
        )
    axes.set_xlabel("t")
    save_picture(figure, path)
