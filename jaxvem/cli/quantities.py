"""This module computes and prints the quantities that ``jaxvem run`` reports."""

import json
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxvem.cases.case import Case
from jaxvem.discrete.patch_types import wetted_perimeter
from jaxvem.physics.fluids import Fluid
from jaxvem.results.solution import Solution
from jaxvem.results.wall_averages import WallAverages

Results = dict[str, Any]

# Each printed table has a title, a key in the results, and the quantities that are its columns.
_TABLES = (
    ("Boundary", "boundaries", ("flux", "force", "pressure")),
    ("Probe", "probes", ("pressure", "velocity")),
)
# These map the key of each boundary's time averages to its printed heading.
_AVERAGES = {
    "tawss": "mean TAWSS",
    "max_tawss": "max TAWSS",
    "osi": "mean OSI",
    "max_osi": "max OSI",
}


def quantities(case: Case, solution: Solution) -> Results:
    """Return each boundary's flux, force and mean pressure, and the values at each probe.

    This is traceable, so that an unsteady run can evaluate it after every step.
    """
    return {
        "boundaries": {
            name: {
                "flux": solution.flux(name),
                "force": solution.force(name),
                "pressure": solution.mean_pressure(name),
            }
            for name in case.mesh.boundary_names
        },
        "probes": {
            name: {"pressure": solution.pressure(x), "velocity": solution.velocity(x)}
            for name, x in case.probes.items()
        },
    }


def _split_vectors(row: Results, keys: tuple[str, ...], vector_rank: int = 1) -> Results:
    """Return the values of ``keys`` in ``row``, with each vector split into x, y and z columns.

    An array is a vector if it has ``vector_rank`` dimensions: 1 for one step, or 2 for a time
    series.
    """
    columns: dict[str, Any] = {}
    for key in keys:
        if np.ndim(values := np.asarray(row[key])) == vector_rank:
            columns |= {f"{key} {axis}": values[..., i] for i, axis in enumerate("xyz")}
        else:
            columns[key] = values
    return columns


def named_columns(case: Case, observed: Results) -> dict[tuple[str, str], np.ndarray]:
    """Return one time series for each (boundary or probe, quantity).

    ``observed`` holds the results of ``quantities``, stacked by step.
    """
    names = {"boundaries": case.mesh.boundary_names, "probes": tuple(case.probes)}
    return {
        (name if kind == "boundaries" else f"probe {name}", heading): values
        for _, kind, keys in _TABLES
        for name in names[kind]
        for heading, values in _split_vectors(observed[kind][name], keys, vector_rank=2).items()
    }


def reynolds_number(case: Case, solution: Solution) -> Results:
    """Return the Reynolds number ρ U L / μ, with a description of its scales.

    U and L are the mean speed and the hydraulic diameter 4 A / P of the boundary with the largest
    inflow. Without an inflow, they are the maximum speed and the cube root of the mesh's volume.
    """
    mesh, outputs = case.mesh, solution.outputs
    flow = case.flow_at(None if case.timing is None else case.timing.times[-1])
    inflows = {name: -float(solution.flux(name)) for name in mesh.boundary_names}
    inlet = max(inflows, key=inflows.__getitem__)
    speed = float(np.linalg.norm(outputs.nodes, axis=1).max())
    faces, length = mesh.faces_named(inlet), float(np.cbrt(mesh.volume))
    basis, area = "the greatest speed and the mesh's size", float(mesh.face_areas[faces].sum())
    # An inflow counts only if its mean speed is not negligible beside the greatest speed.
    if inflows[inlet] > 1e-6 * speed * area and (perimeter := wetted_perimeter(faces, mesh)):
        speed, length = inflows[inlet] / area, 4 * area / perimeter
        basis = f"the mean speed and hydraulic diameter of {inlet}"
    # A variable viscosity is evaluated in a cell next to the inlet.
    centroid = jnp.asarray(mesh.cell_centroids[mesh.topology.face_cells[faces[0], 0]])
    viscosity = flow.viscosity
    if isinstance(viscosity, Fluid):  # use the wall shear rate 8 U / L of Poiseuille flow
        # The lower bound keeps a power law from being evaluated at a rate of zero.
        viscosity = viscosity(max(8 * speed / length, 1e-300), centroid)
    viscosity = viscosity(centroid) if callable(viscosity) else viscosity
    return {"number": flow.density * speed * length / np.mean(viscosity), "basis": basis}


def _summarise_averages(averages: WallAverages, name: str) -> Results:
    """Return the mean over a boundary's area, and the maximum, of the TAWSS and of the OSI."""
    return {
        "tawss": averages.mean_tawss(name),
        "max_tawss": np.asarray(averages.tawss(name)).max(initial=0),
        "osi": averages.mean_osi(name),
        "max_osi": np.asarray(averages.osi(name)).max(initial=0),
    }


def collect_results(
    case: Case, solution: Solution, report: Results, averages: WallAverages | None
) -> Results:
    """Return everything that is reported, as plain Python values that can be written as JSON."""
    results = {
        "cells": case.mesh.n_cells,
        "degree": case.degree,
        "report": report,
        "divergence_norm": solution.divergence_norm(),
        "dissipation": solution.dissipation(),
        "reynolds": reynolds_number(case, solution),
        **quantities(case, solution),
    }
    for name, x in case.probes.items():
        results["probes"][name]["point"] = x
    if averages is not None:
        results["averaged"] = {"start": averages.start, "end": averages.end}
        for name, row in results["boundaries"].items():
            row |= _summarise_averages(averages, name)
    return json.loads(json.dumps(results, default=lambda array: array.tolist()))


def print_results(results: Results) -> None:
    """Print a summary of the solve, and tables of the boundaries and probes."""
    report, reynolds = results["report"], results["reynolds"]
    steps = "Converged in "
    if "time" in report:
        steps = f"Reached t = {report['time']:.7g} in {report['steps']} steps, "
    print(
        f"{steps}{report['newton_steps']} Newton steps and {report['linear_iterations']} "
        f"linear iterations, to a residual of {report['residual']:.1e}\n"
        f"L2 norm of div u {results['divergence_norm']:.1e}, "
        f"dissipation {results['dissipation']:.7g}\n"
        f"Reynolds number {reynolds['number']:.4g}, by {reynolds['basis']}"
    )
    width = max(map(len, ["Boundary", *results["boundaries"], *results["probes"]]))
    for title, kind, keys in _TABLES:
        for number, (name, row) in enumerate(results[kind].items()):
            values = _split_vectors(row, keys)
            if number == 0:
                print(f"\n{title:{width}}", *(f"{heading:>14}" for heading in values))
            print(f"{name:{width}}", *(f"{value:14.7g}" for value in values.values()))
    if window := results.get("averaged"):
        print(f"\nWall shear from t = {window['start']:.7g} to {window['end']:.7g}")
        print(f"{'Boundary':{width}}", *(f"{heading:>14}" for heading in _AVERAGES.values()))
        for name, row in results["boundaries"].items():
            print(f"{name:{width}}", *(f"{row[key]:14.7g}" for key in _AVERAGES))
