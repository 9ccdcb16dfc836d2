"""Run the paper's three examples and the inf-sup test. Rows already in the CSV are kept."""

import argparse
import csv
import io
from pathlib import Path

import jax

from experiments.paper.figures import plot_errors, plot_meshes, summary
from experiments.paper.runs import Run, all_runs, measure
from jaxvem.files.atomic import atomic_write
from jaxvem.space.space import LOADS

_COLUMNS = {
    **{"name": str, "family": str, "degree": int, "cells": int, "unknowns": int},
    **dict.fromkeys(("h", "velocity_h1", "velocity_l2", "pressure_l2", "divergence"), float),
    **{"inf_sup": float, "newton_steps": int, "iterations": int, "seconds": float},
}


def _read(path: Path) -> list[dict]:
    rows = csv.DictReader(path.read_text().splitlines() if path.exists() else [])
    return [{key: _COLUMNS[key](text) for key, text in row.items() if text} for row in rows]


def _write(path: Path, rows: list[dict]) -> None:
    writer = csv.DictWriter(text := io.StringIO(), _COLUMNS, lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    with atomic_write(path) as file:
        file.write(text.getvalue().encode())


def reproduce(folder: Path, quick: bool, load: str = "projected") -> list[dict]:
    """Run whatever the folder's table lacks, draw the plots, and return all the table's rows."""
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / "errors.csv"
    runs, rows = all_runs(quick), _read(path)
    done = {tuple(row[key] for key in Run._fields) for row in rows}
    for number, run in enumerate(runs, 1):
        if run not in done:
            print(f"[{number}/{len(runs)}] {run}", flush=True)
            if not quick and run[:3] != runs[number - 2][:3]:
                jax.clear_caches()  # the kernels of the last mesh only take up memory
            rows.append(measure(run, load))
            _write(path, rows)
    plot_errors(rows, folder)
    plot_meshes(folder, 27 if quick else 216)
    print(*summary(rows), sep="\n")
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m experiments.paper", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only small cubes at degree 2")
    parser.add_argument("--load", choices=LOADS, default="projected", help="the paper's by default")
    parser.add_argument("--output", type=Path, help="by default, results/paper/LOAD")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    reproduce(options.output or Path("results/paper", options.load), options.quick, options.load)
