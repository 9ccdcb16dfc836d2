"""This module saves the experiments' figures."""

from pathlib import Path

from matplotlib.figure import Figure

from jaxvem.files.atomic import atomic_write


def save_figure(figure: Figure, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_write(path) as file:
        figure.savefig(file, format="png", dpi=100)
