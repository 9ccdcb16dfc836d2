"""Solve Schäfer and Turek's case 2D-2 with pimpleFoam: second order, one process, a finer slab.

It runs from rest to the same time as the validation does, with a constant time step.
"""

import argparse
import json
import tempfile
from pathlib import Path

import jax
import numpy as np
from jaxtyping import Float

import jaxvem as vem
from experiments.peers import foam_case as foam
from experiments.validation import shedding
from experiments.validation.cylinder_mesh import DIAMETER, slab_mesh
from jaxvem.mesh.geometry import face_geometry

SAMPLING = 0.005  # Debian's build has no working function objects, so forces come from the fields
DICTIONARIES = {
    "system/fvSchemes": """ddtSchemes {default backward;} gradSchemes {default Gauss linear;}
        divSchemes {default Gauss linear;} laplacianSchemes {default Gauss linear corrected;}
        interpolationSchemes {default linear;} snGradSchemes {default corrected;}""",
    "system/fvSolution": """solvers {
            p {solver GAMG; smoother DICGaussSeidel; tolerance 1e-5; relTol 0.05;}
            pFinal {$p; relTol 0;}
            "U.*" {solver smoothSolver; smoother symGaussSeidel; tolerance 1e-7; relTol 0;}}
        PIMPLE {nOuterCorrectors 1; nCorrectors 2;}""",
    "constant/transportProperties": f"transportModel Newtonian; nu {shedding.VISCOSITY};",
    "constant/turbulenceProperties": "simulationType laminar;",
}
PATCHES = {"inlet": "patch", "outlet": "patch", "walls": "wall", "cylinder": "wall"}


def set_up(case: Path, mesh: vem.Mesh) -> None:
    foam.write_mesh(case, mesh, PATCHES | {"sides": "empty"})
    for name, text in DICTIONARIES.items():
        foam.write(case / name, "dictionary", text)
    inflow = jax.vmap(shedding.inflow)(mesh.face_centroids[mesh.faces_named("inlet")])
    velocity = f"""{foam.VELOCITY_UNITS} internalField uniform (0 0 0); boundaryField {{
        ".*" {{type noSlip;}} sides {{type empty;}} outlet {{type zeroGradient;}}
        inlet {foam.fixed_velocities(inflow)}}}"""
    pressure = f"""{foam.PRESSURE_UNITS} internalField uniform 0; boundaryField {{
        ".*" {{type zeroGradient;}} sides {{type empty;}}
        outlet {{type fixedValue; value uniform 0;}}}}"""
    foam.write(case / "0/U", "volVectorField", velocity)
    foam.write(case / "0/p", "volScalarField", pressure)


def advance(case: Path, end: float, step: float, interval: float) -> float:
    """Run to the time ``end``, writing at every ``interval``, and return the processor time."""
    control = f"""startFrom latestTime; stopAt endTime; endTime {end}; deltaT {step};
        writeControl runTime; writeInterval {interval}; writePrecision 8; timePrecision 8;"""
    foam.write(case / "system/controlDict", "dictionary", control)
    return foam.run(case, "pimpleFoam")


def coefficients(folder: Path, mesh: vem.Mesh) -> Float[np.ndarray, "2"]:
    """Return the drag and lift coefficients, from the scheme's momentum fluxes at the wall."""
    faces = mesh.faces_named("cylinder")
    wall = face_geometry(mesh.points, mesh.topology.loops.take(faces))
    cells = mesh.topology.face_cells[faces, 0]
    gaps = np.sum((mesh.face_centroids[faces] - mesh.cell_centroids[cells]) * wall.normals, axis=1)
    shear = (
        shedding.VISCOSITY * foam.read_vectors(folder / "U", mesh.n_cells)[cells] / gaps[:, None]
    )
    force = wall.areas @ (foam.read_scalars(folder / "p")[cells, None] * wall.normals + shear)
    return 2 * force[:2] / (DIAMETER * np.ptp(mesh.points[:, 2]))


def race(n: int, step: float) -> dict:
    """Return the errors and the processor time.

    The final interval is run twice: without output for the time, and with it for the forces.
    """
    mesh, settled, end = slab_mesh(n), shedding.SETTLED, shedding.END
    with tempfile.TemporaryDirectory() as scratch:
        set_up(case := Path(scratch), mesh)
        seconds = advance(case, settled, step, settled)
        seconds += advance(case, end, step, 10 * end)
        advance(case, end, step, SAMPLING)
        folders = foam.times_written(case)
        drag, lift = np.transpose([coefficients(folder, mesh) for folder in folders])
    found = shedding.period_statistics(
        np.array([float(folder.name) for folder in folders]), drag, lift
    )
    return {"cells": mesh.n_cells, **shedding.errors(found), "processor_seconds": seconds}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("n", type=int, help="a quarter of the number of the cylinder's sides")
    parser.add_argument("step", type=float, help=f"the time step, which must divide {SAMPLING}")
    jax.config.update("jax_enable_x64", True)
    print(json.dumps(race(**vars(parser.parse_args()))))
