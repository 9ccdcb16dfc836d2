"""Compare the example ``pressure_drop`` with simpleFoam, on its mesh and on refinements of it."""

import argparse
import os
import re
import runpy
import shutil
import tempfile
import time
from contextlib import chdir
from pathlib import Path

import numpy as np

import jaxvem as vem
from experiments.peers import foam_case as foam
from experiments.peers.openfoam_race import DICTIONARIES

EXAMPLE = Path(__file__).resolve().parents[2] / "examples/pressure_drop.py"
COUNTS = re.compile(r"(quarter|eighth|layers|before|bend|after) (\d+);")


def set_up(case: Path, refinement: int, viscosity: float) -> vem.Mesh:
    """Write and mesh the case, with a kinematic viscosity and ``refinement`` times the counts."""
    shutil.copytree(EXAMPLE.with_name("elbow") / "system", case / "system")
    blocks = case / "system/blockMeshDict"
    blocks.write_text(COUNTS.sub(lambda m: f"{m[1]} {refinement * int(m[2])};", blocks.read_text()))
    changes = {
        "orthogonal": "corrected",
        "nu 1e-3": f"nu {viscosity}",
        "0.95": "0.9",
        "1e-4": "1e-5",
    }
    for name, text in DICTIONARIES.items():
        foam.write(
            case / name, "dictionary", re.sub("|".join(changes), lambda m: changes[m[0]], text)
        )
    foam.run(case, "blockMesh")
    return vem.read_mesh(case)


def pressure_drop(case: Path, mesh: vem.Mesh, rate: float, example: dict) -> tuple[float, float]:
    """Run simpleFoam, and return the pressure drop in pascals and the processor time."""
    inlet, radius = mesh.faces_named("inlet"), example["RADIUS"]
    areas, centres = mesh.face_areas[inlet], mesh.face_centroids[inlet]
    profile = radius**2 - (centres[:, 1:] ** 2).sum(axis=1)
    inflow = np.outer(profile * rate / 2 / (areas @ profile), [1, 0, 0])
    start = "internalField uniform {}; boundaryField {{middle {{type symmetryPlane;}} {}}}"
    velocity = (
        f"wall {{type noSlip;}} outlet {{type zeroGradient;}} inlet {foam.fixed_velocities(inflow)}"
    )
    pressure = '"wall|inlet" {type zeroGradient;} outlet {type fixedValue; value uniform 0;}'
    foam.write(
        case / "0/U", "volVectorField", foam.VELOCITY_UNITS + start.format("(0 0 0)", velocity)
    )
    foam.write(case / "0/p", "volScalarField", foam.PRESSURE_UNITS + start.format(0, pressure))
    seconds = foam.run(case, "simpleFoam")
    (last,), cells = foam.times_written(case), mesh.topology.face_cells[inlet, 0]
    pressures = example["DENSITY"] * foam.read_scalars(last / "p")[cells]
    shutil.rmtree(last)
    # Extrapolate from the first cells' centres to the inlet, with Poiseuille's pressure gradient.
    gradient = 8 * example["VISCOSITY"] * rate / (np.pi * radius**4)
    pressures += gradient * (mesh.cell_centroids[cells, 0] - centres[:, 0])
    return areas @ pressures / areas.sum(), seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("refinements", nargs="*", type=int, default=[1, 2, 4])
    refinements = parser.parse_args().refinements
    os.makedirs("results/elbow", exist_ok=True)
    with chdir("results/elbow"):
        start, example = time.process_time(), runpy.run_path(str(EXAMPLE))
    print(f"jaxvem: {example['drops']} Pa in {time.process_time() - start:.0f} s", flush=True)
    for refinement in refinements:
        with tempfile.TemporaryDirectory() as scratch:
            mesh = set_up(Path(scratch), refinement, example["VISCOSITY"] / example["DENSITY"])
            results = [pressure_drop(Path(scratch), mesh, q, example) for q in example["rates"]]
        drops, seconds = np.transpose(results)
        print(f"simpleFoam, {mesh.n_cells} cells: {drops} Pa in {seconds.sum():.0f} s", flush=True)


if __name__ == "__main__":
    main()
