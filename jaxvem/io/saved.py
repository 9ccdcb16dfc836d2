"""Saved solutions: an uncompressed NumPy archive of plain arrays, with a JSON header.

The names and meanings below are format version 1. A change to them, or to the order or the bases
of the DoFs, needs a new version and a migration.
"""

import json
import math
import os
import zipfile
from dataclasses import asdict
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxvem.element.scheme import Scheme
from jaxvem.flow.outputs import Outputs, Polynomials
from jaxvem.flow.solution import Solution
from jaxvem.io.atomic import atomic_write
from jaxvem.mesh import Mesh, Topology
from jaxvem.mesh.seeds import Diagram
from jaxvem.mesh.topology import Boundary
from jaxvem.polynomials.basis import Basis
from jaxvem.solvers.report import Report
from jaxvem.space.nodes import count_nodes
from jaxvem.tracing import require_float64

FORMAT, VERSION = "jaxvem solution", 1

_TOPOLOGY = ("face_offsets", "face_vertices", "face_cells")
_DIAGRAM = ("box", "generators", "edges")
_BASIS = ("centre", "whitening", "coefficients")
_POLYNOMIALS = ("velocity", "gradient", "pressure")
_OUTPUTS = ("nodes", "interior", "anchors", "volumes", "fluxes", "forces", "dissipation", "closed")
_REPORT = ("converged", "newton_steps", "linear_iterations", "residual", "continuation")
_OPTIONAL_REPORT = ("stalls", "strength")  # zero in a file without them


def save_solution(path: str | os.PathLike[str], solution: Solution) -> None:
    mesh, outputs = solution.mesh, solution.outputs
    if np.ndim(solution.report.converged):
        raise ValueError("This is a batch of solutions. Save each on its own.")
    header = {
        "format": FORMAT,
        "version": VERSION,
        "scheme": asdict(solution.scheme),
        "boundary_names": mesh.boundary_names,
        "warp_tolerance": float(mesh.warp_tolerance),
    }
    groups: list[tuple[Any, tuple[str, ...]]] = [
        (mesh, ("points", "face_labels")),
        (mesh.topology, _TOPOLOGY),
        (outputs.polynomials.basis, _BASIS),
        (outputs.polynomials, _POLYNOMIALS),
        (outputs, _OUTPUTS),
        (solution.report, _REPORT + _OPTIONAL_REPORT),
    ]
    if mesh.diagram is not None:
        groups += [(mesh, ("seeds",)), (mesh.diagram, (*_DIAGRAM, "crowded"))]
    arrays = {name: np.asarray(getattr(item, name)) for item, names in groups for name in names}
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    with atomic_write(path) as file:
        np.savez(file, **arrays)  # type: ignore[arg-type]


def load(path: str | os.PathLike[str]) -> Solution:
    """The solution that ``solution.save`` wrote, with its mesh. It can start another solve."""
    require_float64()
    with open(path, "rb") as file:
        try:
            arrays = _read_arrays(file)
            header = json.loads(arrays["header"].tobytes())
            if header["format"] != FORMAT:
                raise ValueError(f"its format is {header['format']!r}")
            if header["version"] == VERSION:
                return _solution(header, arrays)
        except Exception as error:  # zipfile and NumPy raise a dozen kinds on damaged bytes
            cause = f"{error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
            raise ValueError(
                f"{path} is not a saved solution, or is damaged: {cause}. Give a file from "
                "solution.save."
            ) from error
    raise ValueError(
        f"{path} has format version {header['version']}, but this jaxvem reads {VERSION}. "
        "Upgrade jaxvem."
    )


def _read_arrays(file: Any) -> dict[str, np.ndarray]:
    """Unlike ``np.load``, this allocates no more than the file holds."""
    arrays, left = {}, os.fstat(file.fileno()).st_size
    with zipfile.ZipFile(file) as archive:
        for member in archive.infolist():
            if (left := left - member.file_size) < 0:
                raise ValueError(f"{member.filename} is larger than the file")
            with archive.open(member) as stream:
                np.lib.format.read_magic(stream)
                shape, fortran, dtype = np.lib.format.read_array_header_1_0(stream)
                data = stream.read()
            if dtype.kind not in "biuf" or math.prod(shape) * dtype.itemsize != len(data):
                raise ValueError(f"{member.filename} does not hold the numbers that it declares")
            array = np.frombuffer(data, dtype).reshape(shape, order="F" if fortran else "C")
            arrays[member.filename.removesuffix(".npy")] = array.astype(dtype.newbyteorder("="))
    return arrays


def _solution(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Solution:
    scheme, n_cells = Scheme(**header["scheme"]), len(arrays["volumes"])
    topology = Topology(len(arrays["points"]), n_cells, *(arrays[name] for name in _TOPOLOGY))
    boundary = Boundary(tuple(header["boundary_names"]), arrays["face_labels"])
    diagram = None
    if "seeds" in arrays:
        box, generators, edges = (arrays[name] for name in _DIAGRAM)
        diagram = Diagram(n_cells, box, generators, edges, int(arrays["crowded"]))
    tolerance, seeds = float(header["warp_tolerance"]), arrays.get("seeds")
    mesh = Mesh(arrays["points"], topology, boundary, tolerance, seeds, diagram).checked()

    n, lower, n_boundary = scheme.n_basis(), scheme.n_basis(-1), len(topology.boundary_faces)
    shapes = {
        "face_labels": (topology.n_faces,),
        "coefficients": (n_cells, n, n),
        "velocity": (n_cells, 3, n),
        "gradient": (n_cells, 3, 3, lower),
        "pressure": (n_cells, lower),
        "nodes": (count_nodes(topology, scheme), 3),
        "interior": (n_cells, 3 * scheme.n_basis(-2)),
        "anchors": (topology.n_points + topology.n_faces, 3),
        "fluxes": (n_boundary,),
        "forces": (n_boundary, 3),
    }
    for name, shape in shapes.items():
        if arrays[name].shape != shape:
            raise ValueError(f"{name} has the shape {arrays[name].shape}, not {shape}")

    def fields(names: tuple[str, ...]) -> dict[str, Any]:
        return {name: jnp.asarray(arrays[name]) for name in names}

    polynomials = Polynomials(Basis(**fields(_BASIS)), **fields(_POLYNOMIALS))
    outputs = Outputs(polynomials, **fields(_OUTPUTS))
    optional = {name: jnp.asarray(arrays.get(name, np.int32(0))) for name in _OPTIONAL_REPORT}
    return Solution(mesh, outputs, Report(**fields(_REPORT), **optional), scheme)
