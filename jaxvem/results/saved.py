"""This module writes and reads saved solutions: NumPy archives of arrays, with a JSON header.

The names and meanings below are format version 1. Version 2 adds periodic pairs and the steps of
cuts, version 3 what is needed to continue a run, and version 4 the steps that bend chords and
refine cells. A file gets the lowest version that can hold it. Any change to these arrays, or to the
order or the bases of the DoFs, needs a new version and a migration. Patch types, regions, some
counts of the report, the walls' torques, pressures and shears, and a run's notes are optional.
"""

import json
import os
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array

from jaxvem.element.scheme import Scheme
from jaxvem.files.archive import read_archive
from jaxvem.files.atomic import atomic_write
from jaxvem.files.raw_mesh import checked_rows
from jaxvem.mesh import Mesh, Topology
from jaxvem.mesh.derivation import Derivation
from jaxvem.mesh.names import Boundary, Regions
from jaxvem.mesh.seeds import VoronoiDiagram
from jaxvem.polynomials.basis import Basis
from jaxvem.results.outputs import Outputs, Polynomials
from jaxvem.results.saved_checks import Arrays, check_array, check_indices
from jaxvem.results.saved_derivation import derivation_from_arrays, derivation_to_arrays, version_of
from jaxvem.results.saved_run import RunArrays
from jaxvem.solvers.report import Report
from jaxvem.space.nodes import count_nodes

T = TypeVar("T")

FORMAT, VERSION = "jaxvem solution", 4

# Each name is both an attribute of the object and the key of its array in the file.
_TOPOLOGY = ("face_offsets", "face_vertices", "face_cells")
_DIAGRAM = ("box", "generators", "edges")
_BASIS = ("centre", "whitening", "coefficients")
_POLYNOMIALS = ("velocity", "gradient", "pressure")
_OUTPUTS = ("nodes", "interior", "anchors", "volumes", "fluxes", "forces", "dissipation", "closed")
_OPTIONAL_OUTPUTS = ("torques", "pressures", "shears")
_REPORT = ("converged", "newton_steps", "linear_iterations", "residual", "continuation")
_OPTIONAL_REPORT = ("stalls", "strength")  # zero in a file without them


class Saved(NamedTuple):
    """These are the fields of a ``Solution``, in order, with the outputs unpadded."""

    mesh: Mesh
    outputs: Outputs
    report: Report
    scheme: Scheme


def write_saved(
    path: str | os.PathLike[str], solution: Saved, run: RunArrays | None = None
) -> None:
    """Write a solution atomically, together with the arrays of its ``run`` if there is one."""
    mesh, outputs = solution.mesh, solution.outputs
    if np.ndim(solution.report.converged):
        raise ValueError("This is a batch of solutions. Save each on its own.")
    header: dict[str, Any] = {
        "format": FORMAT,
        "version": max(3 if run else 2 if mesh.periodic_pairs else 1, version_of(mesh.derivation)),
        "scheme": asdict(solution.scheme),
        "boundary_names": mesh.boundary_names,
        "boundary_types": mesh.boundary_types,
        "region_names": mesh.region_names,
        "warp_tolerance": float(mesh.warp_tolerance),
    }
    groups: list[tuple[object, tuple[str, ...]]] = [
        (mesh, ("points", "face_labels")),
        (mesh.topology, _TOPOLOGY),
        (outputs.polynomials.basis, _BASIS),
        (outputs.polynomials, _POLYNOMIALS),
        (outputs, _OUTPUTS + _OPTIONAL_OUTPUTS * (outputs.shears is not None)),
        (solution.report, _REPORT + _OPTIONAL_REPORT),
    ]
    if mesh.diagram is not None:
        groups += [(mesh, ("seeds",)), (mesh.diagram, (*_DIAGRAM, "crowded"))]
    arrays = {name: np.asarray(getattr(item, name)) for item, names in groups for name in names}
    arrays |= {"region_offsets": mesh.regions.offsets, "region_cells": mesh.regions.cells}
    if mesh.periodic_pairs:
        # The file format calls the periodic pairs of faces "twins".
        arrays["twins"] = mesh.topology.periodic_faces
    if mesh.derivation is not None:
        header["derivation"], step_arrays = derivation_to_arrays(mesh.derivation)
        arrays |= step_arrays
    if run is not None:
        header["run"], arrays = run.header, arrays | run.arrays
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    with atomic_write(path) as file:
        np.savez(file, **arrays)  # type: ignore[arg-type]


def read_saved(path: str | os.PathLike[str], restore: Callable[[Saved, RunArrays | None], T]) -> T:
    """Read and validate a saved file, and return ``restore(solution, run's arrays or None)``.

    Any error, including one from ``restore``, becomes a ``ValueError`` that names the file.
    """
    with open(path, "rb") as file:
        try:
            arrays = read_archive(file)
            header = json.loads(arrays["header"].tobytes())
            if header["format"] != FORMAT:
                raise ValueError(f"its format is {header['format']!r}")
            if header["version"] in range(1, VERSION + 1):
                run = RunArrays(header["run"], arrays) if "run" in header else None
                return restore(_read_solution(header, arrays), run)
        except Exception as error:  # zipfile and NumPy raise a dozen kinds on damaged bytes
            cause = f"{error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
            raise ValueError(
                f"{path} is not a saved solution, or is damaged: {cause}. Give a file from "
                "solution.save."
            ) from error
    raise ValueError(
        f"{path} has format version {header['version']}, but this jaxvem reads up to {VERSION}. "
        "Upgrade jaxvem."
    )


def _read_solution(header: dict[str, Any], arrays: Arrays) -> Saved:
    """Validate a file's arrays, and build the fields of a solution from them."""
    scheme, mesh = Scheme(**header["scheme"]), _read_mesh(header, arrays)
    arrays = dict.fromkeys(_OPTIONAL_REPORT, np.zeros((), np.int32)) | arrays
    # A solve that failed may have left NaN in its results, but never in its geometry.
    failed = arrays["converged"].shape == () and not arrays["converged"]
    # A run reports the residual of the last step attempted, which may have failed after this one.
    exempt = ("residual",) if "run" in header else ()
    missing = () if "shears" in arrays else _OPTIONAL_OUTPUTS
    for name, (kind, shape) in _expected_arrays(mesh.topology, scheme).items():
        if name not in missing:
            finite = not (failed or name in exempt) or name in (*_BASIS, "anchors")
            check_array(arrays, name, kind, shape, finite)

    def to_device(names: tuple[str, ...]) -> dict[str, Array]:
        """Return the named arrays of the file as JAX arrays, by name."""
        return {name: jax.device_put(arrays[name]) for name in names}

    polynomials = Polynomials(Basis(**to_device(_BASIS)), **to_device(_POLYNOMIALS))
    arrays["points"], arrays["face_centres"] = np.split(arrays["anchors"], [mesh.topology.n_points])
    arrays["areas"] = np.asarray(mesh.face_areas)[mesh.topology.boundary_faces]
    names = set(Outputs._fields) - {"polynomials", "facet_shears", *missing}
    outputs = Outputs(polynomials, **to_device(tuple(names)))
    return Saved(mesh, outputs, Report(**to_device(_REPORT + _OPTIONAL_REPORT)), scheme)


def _read_mesh(header: dict[str, Any], arrays: Arrays) -> Mesh:
    """Validate a file's arrays of the mesh, and build it."""
    n_points, n_cells, n_faces = (len(arrays[name]) for name in ("points", "volumes", "face_cells"))
    n_corners, names = len(arrays["face_vertices"]), tuple(header["boundary_names"])
    if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise ValueError("its boundary names are not distinct strings")
    check_array(arrays, "points", "f", (n_points, 3))
    check_indices(arrays, "face_offsets", (n_faces + 1,), 0, n_corners + 1)
    check_indices(arrays, "face_vertices", (n_corners,), 0, n_points)
    check_indices(arrays, "face_cells", (n_faces, 2), -1, n_cells)
    check_indices(arrays, "face_labels", (n_faces,), -1, len(names))
    checked_rows(arrays["face_offsets"], arrays["face_vertices"], "faces")
    topology = Topology(n_points, n_cells, *(arrays[name] for name in _TOPOLOGY))
    if "twins" in arrays:
        topology = _read_periodic_pairs(topology, arrays)
    derivation = None
    if "derivation" in header:
        derivation = derivation_from_arrays(header["derivation"], arrays, n_points)
    if ((arrays["face_labels"] >= 0) != (topology.face_cells[:, 1] < 0)).any():
        raise ValueError("face_labels does not label exactly the boundary faces")
    types = {str(name): str(kind) for name, kind in header.get("boundary_types", {}).items()}
    return Mesh(
        arrays["points"],
        topology,
        Boundary(names, arrays["face_labels"], tuple(types.items())),
        float(header["warp_tolerance"]),
        arrays.get("seeds"),
        _read_diagram(arrays, topology, derivation) if "seeds" in arrays else None,
        _read_regions(tuple(map(str, header.get("region_names", ()))), arrays, n_cells),
        derivation,
    ).checked()


def _read_periodic_pairs(topology: Topology, arrays: Arrays) -> Topology:
    """Validate the saved periodic pairs, and return the topology with them."""
    check_indices(arrays, "twins", (len(twins := arrays["twins"]), 2), 0, topology.n_faces)
    distinct_faces = len(np.intersect1d(twins, topology.boundary_faces)) == twins.size
    if not distinct_faces or np.diff(topology.loops.counts[twins]).any():
        raise ValueError("twins does not pair boundary faces with equal numbers of vertices")
    return replace(topology, periodic_faces=twins)


def _read_diagram(
    arrays: Arrays, topology: Topology, derivation: Derivation | None
) -> VoronoiDiagram:
    """Restore the Voronoi diagram of the mesh, or of the background that it was derived from."""
    n_points, n_cells, n_edges = topology.n_points, topology.n_cells, topology.n_edges
    if derivation is not None:
        n_points, n_cells = len(derivation.background), len(arrays["seeds"])
        n_edges = len(arrays["edges"])
    check_array(arrays, "seeds", "f", (n_cells, 3))
    check_array(arrays, "box", "f", (2, 3))
    # Each vertex lies between four generators, which are seeds or the box's six walls.
    check_indices(arrays, "generators", (n_points, 4), 0, n_cells + 6)
    check_indices(arrays, "edges", (n_edges, 2), 0, n_points)
    check_indices(arrays, "crowded", (), -1, n_points)
    box, generators, edges = (arrays[name] for name in _DIAGRAM)
    return VoronoiDiagram(n_cells, box, generators, edges, int(arrays["crowded"]))


def _read_regions(names: tuple[str, ...], arrays: Arrays, n_cells: int) -> Regions:
    """Validate and restore the named regions of cells."""
    if not names:
        return Regions()
    check_array(arrays, "region_offsets", "i", (len(names) + 1,))
    check_indices(arrays, "region_cells", (len(arrays["region_cells"]),), 0, n_cells)
    rows = checked_rows(arrays["region_offsets"], arrays["region_cells"], "regions")
    return Regions(names, *rows)


def _expected_arrays(topology: Topology, scheme: Scheme) -> dict[str, tuple[str, tuple[int, ...]]]:
    """Return the NumPy ``dtype.kind`` and the shape that each array of the results must have."""
    cells, faces = topology.n_cells, len(topology.boundary_faces)
    n, lower = scheme.n_basis(), scheme.n_basis(-1)
    floats = {
        "centre": (cells, 3),
        "whitening": (cells, 3, 3),
        "coefficients": (cells, n, n),
        "velocity": (cells, 3, n),
        "gradient": (cells, 3, 3, lower),
        "pressure": (cells, lower),
        "nodes": (count_nodes(topology, scheme), 3),
        "interior": (cells, 3 * scheme.n_basis(-2)),
        "anchors": (topology.n_points + topology.n_faces, 3),
        "volumes": (cells,),
        **dict.fromkeys(("fluxes", "pressures"), (faces,)),
        **dict.fromkeys(("forces", "torques", "shears"), (faces, 3)),
        **dict.fromkeys(("dissipation", "residual", "continuation"), ()),
    }
    return {
        **{name: ("f", shape) for name, shape in floats.items()},
        **dict.fromkeys(("newton_steps", "linear_iterations", *_OPTIONAL_REPORT), ("i", ())),
        "converged": ("b", ()),
        "closed": ("b", (topology.cell_components.max() + 1,)),
    }
