"""Solve the cubic cavity at Re = 1000 with simpleFoam: second order, graded hexahedra, one process.

It needs Debian's openfoam. The error is the largest among the three extrema on the centrelines.
"""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np
from scipy.interpolate import RegularGridInterpolator

from experiments.peers.foam_case import read_vectors, run, times_written, write
from experiments.validation.records import published

DICTIONARIES = {
    "system/controlDict": """startFrom startTime; startTime 0; stopAt endTime; endTime 20000;
        deltaT 1; writeControl timeStep; writeInterval 20000; writePrecision 10;""",
    "system/fvSchemes": """ddtSchemes {default steadyState;} gradSchemes {default Gauss linear;}
        divSchemes {default Gauss linear;} laplacianSchemes {default Gauss linear orthogonal;}
        interpolationSchemes {default linear;} snGradSchemes {default orthogonal;}""",
    "system/fvSolution": """solvers {
            p {solver GAMG; smoother GaussSeidel; tolerance 1e-9; relTol 0.1;}
            U {solver smoothSolver; smoother symGaussSeidel; tolerance 1e-9; relTol 0.1;}}
        SIMPLE {consistent yes; pRefCell 0; pRefValue 0; residualControl {p 1e-4; U 1e-4;}}
        relaxationFactors {equations {U 0.95;}}""",
    "constant/transportProperties": "transportModel Newtonian; nu 1e-3;",
    "constant/turbulenceProperties": "simulationType laminar;",
}
VELOCITY = """dimensions [0 1 -1 0 0 0 0]; internalField uniform (0 0 0);
    boundaryField {lid {type fixedValue; value uniform (1 0 0);} walls {type noSlip;}}"""
PRESSURE = """dimensions [0 2 -2 0 0 0 0]; internalField uniform 0;
    boundaryField {".*" {type zeroGradient;}}"""
GRADING = "((0.5 0.5 4) (0.5 0.5 0.25)) " * 3


def set_up(case: Path, n: int) -> None:
    """Write the case, and mesh it with ``n`` cells along each axis."""
    square = (0, 0), (1, 0), (1, 1), (0, 1)
    corners = " ".join(f"({x} {y} {z})" for z in (0, 1) for x, y in square)
    blocks = f"""vertices ({corners});
        blocks (hex (0 1 2 3 4 5 6 7) ({n} {n} {n}) simpleGrading ({GRADING}));
        boundary (lid {{type wall; faces ((4 5 6 7));}}); defaultPatch {{name walls; type wall;}}"""
    for name, text in {**DICTIONARIES, "system/blockMeshDict": blocks}.items():
        write(case / name, "dictionary", text)
    write(case / "0/U", "volVectorField", VELOCITY)
    write(case / "0/p", "volScalarField", PRESSURE)
    run(case, "blockMesh")


def race(n: int) -> dict:
    """Run simpleFoam, and return its error and its processor time."""
    with tempfile.TemporaryDirectory() as folder:
        set_up(case := Path(folder), n)
        seconds = run(case, "simpleFoam")
        steps = int(times_written(case)[-1].name)
        velocity = read_vectors(case / f"{steps}/U", n**3).reshape(n, n, n, 3).transpose(2, 1, 0, 3)
        ticks = read_vectors(case / "constant/polyMesh/points", n + 1)[:, 0]
    at = RegularGridInterpolator([(ticks[1:] + ticks[:-1]) / 2] * 3, velocity, method="cubic")
    line, half = np.linspace(0.02, 0.98, 400), np.full(400, 0.5)
    u, w = at(np.c_[half, half, line])[:, 0], at(np.c_[line, half, half])[:, 2]
    found = {"u_min": u.min(), "w_max": w.max(), "w_min": w.min()}
    reference = published("cavity-re1000")["extrema"]
    error = max(abs(found[name] / reference[name] - 1) for name in found)
    return {"cells": n**3, "steps": steps, "error": error, "processor_seconds": seconds}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("n", type=int, help="the number of cells along each axis")
    print(json.dumps(race(parser.parse_args().n)))
