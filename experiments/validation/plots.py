"""This module plots the recorded results."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from experiments.output import save_figure
from experiments.validation.cavity import LINE
from experiments.validation.cylinder_mesh import HEIGHT, SPATIAL, section
from experiments.validation.records import Record, published
from experiments.validation.unsteady import RADII


def plot_all(records: dict[str, Record], folder: Path) -> None:
    if any(name.startswith("cavity") for name in records):
        save_figure(_cavity(records), folder / "validation-cavity.png")
    if record := records.get("cylinder") or records.get("cylinder-coarse"):
        save_figure(_cylinder(record), folder / "validation-cylinder.png")
    for name, draw in UNSTEADY_PLOTS.items():
        if name in records:
            figure = Figure(figsize=(6, 3.2), layout="constrained")
            draw(figure.subplots(), records[name])
            figure.legend(loc="outside upper center", ncols=3, frameon=False)
            save_figure(figure, folder / f"validation-{name}.png")


def _cavity(records: dict[str, Record]) -> Figure:
    figure = Figure(figsize=(9, 6.4), layout="constrained")
    panels = (100, "u"), (400, "u"), (1000, "u"), (1000, "w")
    for axes, (reynolds, component) in zip(figure.subplots(2, 2).flat, panels, strict=True):
        case = f"cavity-re{reynolds}"
        for name, colour in (f"{case}-uniform", "C1"), (case, "C0"):
            if record := records.get(name):
                axes.plot(LINE, record[component], colour, label=f"{record['cells']:,} cells")
        reference = published(case)
        profile = reference[component]
        axes.plot(profile["position"], profile["value"], "k.", label=reference["credit"])
        along, line = ("z", "0.5, 0.5, z") if component == "u" else ("x", "x, 0.5, 0.5")
        axes.set(title=f"Re = {reynolds}", xlabel=along, ylabel=f"{component}({line})")
        axes.legend(frameon=False)
    return figure


def _cylinder(record: Record) -> Figure:
    figure = Figure(figsize=(9, 5), layout="constrained")
    plane, quadrilaterals = section(record["n"], SPATIAL)
    panels = figure.subplots(2, height_ratios=(1, 2.3))
    for axes, span in zip(panels, ((0, SPATIAL.length), (0.1, 1.15)), strict=True):
        cells = PolyCollection(
            list(plane[quadrilaterals]), array=record["speed"], edgecolors="k", linewidths=0.15
        )
        axes.add_collection(cells)
        axes.set(xlim=span, ylim=(0, HEIGHT), aspect="equal", xlabel="x", ylabel="y")
    figure.colorbar(cells, ax=panels, label="Speed at the cell's centre, z = 0.205", shrink=0.8)
    return figure


def _shedding(axes: Axes, record: Record) -> None:
    for name in "drag", "lift":
        axes.plot(record["times"], record[name], label=name.capitalize())
        line = axes.axhline(published("shedding")["values"][name], color="k", ls=":", lw=1)
    line.set_label("FeatFlow's greatest")
    axes.set(xlabel="t", ylabel="Coefficient", ylim=(-1.5, 4))


def _taylor_green(axes: Axes, record: Record) -> None:
    reference = published("taylor-green")
    axes.plot(record["times"], record["dissipation"], label=f"{record['cells']:,} cubes")
    axes.plot(reference["time"], reference["peak dissipation"], "ko", label="Brachet's peak")
    axes.set(xlabel="t", ylabel="Dissipation")


def _womersley(axes: Axes, record: Record) -> None:
    axes.plot(RADII, np.transpose(record["exact"]), "C0")[0].set_label("Exact, at eight phases")
    axes.plot(RADII, np.transpose(record["ours"]), "k.", ms=4)[0].set_label("jaxvem")
    axes.set(xlabel="Radius", ylabel="Axial velocity")


UNSTEADY_PLOTS = {"shedding": _shedding, "taylor-green": _taylor_green, "womersley": _womersley}
