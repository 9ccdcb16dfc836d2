"""This module plots and summarises the results of the paper's examples."""

from collections.abc import Iterator
from itertools import groupby
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from experiments.examples import FAMILIES, family_mesh
from experiments.output import save_figure
from experiments.paper.runs import EXAMPLES

# Beirão da Veiga, Dassi and Vacca, "The Stokes complex for Virtual Elements in three dimensions".
PAPER_TABLE = {
    "cubes": {2: 1.0576e-13, 3: 2.7333e-13, 4: 1.5266e-12},
    "tetrahedra": {2: 7.2075e-13, 3: 1.1927e-12, 4: 2.2718e-10},
}
_NORMS = {"velocity_h1": "H1 error of the velocity", "pressure_l2": "L2 error of the pressure"}
_MARKERS = dict(zip(FAMILIES, "s^ox", strict=True))


def _series(rows: list[dict], name: str) -> Iterator[tuple[int, str, list[dict]]]:
    """Yield the degree, the mesh family and the rows, coarsest first, of each refinement study."""
    chosen = [row for row in rows if row["name"] == name]
    chosen.sort(key=lambda row: (row["degree"], row["family"], row["cells"]))
    for (degree, family), group in groupby(chosen, lambda row: (row["degree"], row["family"])):
        yield degree, family, list(group)


def last_rate(series: list[dict], norm: str) -> float:
    """Return the convergence rate log(e₁ / e₂) / log(h₁ / h₂) between the two finest meshes."""
    coarse, fine = series[-2:]
    return float(np.log(coarse[norm] / fine[norm]) / np.log(coarse["h"] / fine["h"]))


def summary(rows: list[dict]) -> Iterator[str]:
    """Yield a line of text for each convergence study, table entry and inf-sup constant."""
    for name in EXAMPLES:
        for degree, family, series in _series(rows, name):
            rates = (
                f"{norm} {series[-1][norm]:.2e}"
                + (f" (rate {last_rate(series, norm):.2f})" if len(series) > 1 else "")
                for norm in _NORMS
            )
            yield f"{name}, k = {degree}, {family}: {', '.join(rates)}"
    for degree, family, (row,) in _series(rows, "table"):
        theirs = PAPER_TABLE[family][degree]
        yield f"table, k = {degree}, {family}: {row['velocity_h1']:.1e}, the paper {theirs:.1e}"
    for _, family, series in _series(rows, "inf-sup"):
        yield f"inf-sup, {family}: " + ", ".join(f"{row['inf_sup']:.3f}" for row in series)


def plot_errors(rows: list[dict], folder: Path) -> None:
    for name in EXAMPLES:
        figure = Figure(figsize=(10, 4), layout="constrained")
        for axes, (norm, title) in zip(figure.subplots(1, 2), _NORMS.items(), strict=True):
            for degree, family, series in _series(rows, name):
                h, errors = ([row[key] for row in series] for key in ("h", norm))
                style, label = f"C{degree - 2}{_MARKERS[family]}-", f"k = {degree}, {family}"
                axes.loglog(h, errors, style, linewidth=1, fillstyle="none", label=label)
            axes.set(xlabel="Mean cell diameter h", title=title)
            axes.set_xticks([0.1, 0.2, 0.4, 0.8], ["0.1", "0.2", "0.4", "0.8"])
            axes.set_xticks([], minor=True)
            axes.grid(alpha=0.3)
        figure.legend(*axes.get_legend_handles_labels(), loc="outside right")
        save_figure(figure, folder / f"{name}.png")


def plot_meshes(folder: Path, cells: int) -> None:
    """Draw the three visible sides of a mesh of each family."""
    figure = Figure(figsize=(10, 2.9), layout="constrained")
    panels = figure.subplots(1, 4, subplot_kw={"projection": "3d", "computed_zorder": False})
    for axes, family in zip(panels, FAMILIES, strict=True):
        mesh = family_mesh(family, cells)
        for side, colour in ("xmax", "#9ecae1"), ("ymin", "#c6dbef"), ("zmax", "#eff3ff"):
            offsets, vertices = mesh.topology.loops.take(mesh.faces_named(side))
            # Matplotlib leaves out the closing edge of a polygon that is shorter than the rest.
            loops = [[*loop, loop[0]] for loop in np.split(mesh.points[vertices], offsets[1:-1])]
            axes.add_collection3d(Poly3DCollection(loops, fc=colour, ec="k", linewidths=0.4))
        axes.set(xlim=(0, 1), ylim=(0, 1), zlim=(0, 1), title=f"{family}, {mesh.n_cells} cells")
        axes.set_box_aspect((1, 1, 1))
        axes.set_axis_off()
    save_figure(figure, folder / "meshes.png")
