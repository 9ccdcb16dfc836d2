"""This module implements the commands ``mesh`` and ``info``."""

import tomllib
from argparse import Namespace
from pathlib import Path

import numpy as np

from jaxvem.cases.meshing import GENERATORS, build_mesh
from jaxvem.cases.outputs import check_output
from jaxvem.cases.table import Table
from jaxvem.element.scheme import Scheme
from jaxvem.errors import format_point
from jaxvem.files import images, surfaces
from jaxvem.files.source import recording_sources
from jaxvem.files.units import unit_name
from jaxvem.mesh.generators.structured import periodic_sides
from jaxvem.mesh.mesh import Mesh
from jaxvem.mesh.reading.read import read_mesh_file
from jaxvem.mesh.topology import Topology
from jaxvem.space.memory import estimate_memory
from jaxvem.space.nodes import count_dofs

# These flags of ``mesh`` have the names of the keys of a ``[mesh]`` table.
_KEYS = "n cells lloyd jitter seed box scale size periodic region time thickness merge"


def _parse_cuts(flags: list[list[str]]) -> dict[str, object]:
    """Convert the ``--cut NAME SHAPE`` flags to the equivalent ``mesh.cuts`` table.

    Each shape is the path of a surface or an image, an inline TOML table or a formula.
    """
    cuts: dict[str, object] = {}
    for name, text in flags:
        if name in cuts:
            raise ValueError(f"--cut {name} is given twice. Give each cut its own name.")
        if (suffix := surfaces.format_suffix(Path(text))) in surfaces.SUFFIXES:
            cuts[name] = {"surface": text}
        elif suffix in images.SUFFIXES or text.endswith("/"):
            cuts[name] = {"voxels": text}
        else:
            try:
                cuts[name] = tomllib.loads(f"shape = {text}")["shape"] if "{" in text else text
            except (tomllib.TOMLDecodeError, RecursionError) as error:
                raise ValueError(f"--cut {name}: the table cannot be read: {error}.") from None
    return cuts


def mesh(options: Namespace) -> None:
    """Translate the flags into a ``[mesh]`` table, build that mesh and write it as a VTU file."""
    values = {key: value for key in _KEYS.split() if (value := getattr(options, key)) is not None}
    if options.n and len(options.n) == 1:
        values["n"] = options.n[0]
    if options.box:
        values["box"] = [options.box[:3], options.box[3:]]
    values["generator" if options.source in GENERATORS else "file"] = options.source
    if options.join:
        values["periodic"] = [*map(list, periodic_sides(options.periodic or "")), *options.join]
    values["cuts"] = _parse_cuts(options.cut or [])
    check_output(options.output, (".vtu",), [Path(options.source)])
    with recording_sources() as sources:
        result = build_mesh(Table(values, Path("mesh")))
    check_output(options.output, (), sources)
    options.output.parent.mkdir(parents=True, exist_ok=True)
    result.write(options.output)
    print(f"Wrote {options.output}: {result}")


def info(options: Namespace) -> None:
    """Print a mesh file's counts, boundaries, regions, cell quality and the cost of a solve."""
    mesh, unit = read_mesh_file(options.mesh, options.region, options.time, options.thickness)
    if options.merge is not None:
        mesh = mesh.merged(None if options.merge is True else options.merge)
    topology, areas = mesh.topology, np.asarray(mesh.face_areas)
    n_components = topology.cell_components.max() + 1
    print(
        f"{mesh.n_cells:,} cells, {topology.n_faces:,} faces, {topology.n_edges:,} edges and "
        f"{topology.n_points:,} points, in {n_components} connected component(s)\n"
        f"Volume {mesh.volume:.8g}, from {format_point(mesh.points.min(axis=0))} to "
        f"{format_point(mesh.points.max(axis=0))}"
    )
    if unit is not None:
        print(f"The file declares its lengths in {unit_name(unit)}")
    width = max(28, *map(len, mesh.boundary_names + mesh.region_names))
    type_heading = "  type" if mesh.boundary_types else ""
    print(f"\n{'Boundary':{width}} {'faces':>12} {'area':>12}{type_heading}")
    for label, name in enumerate(dict.fromkeys([*mesh.boundary_names, *mesh.boundary_types])):
        faces, kind = np.flatnonzero(mesh.face_labels == label), mesh.boundary_types.get(name, "")
        print(f"{name:{width}} {len(faces):12,} {areas[faces].sum():12.6g}  {kind}".rstrip())
    for first, second in mesh.periodic_pairs:
        print(f"{first} is joined to {second}")
    if mesh.region_names:
        print(f"\n{'Region':{width}} {'cells':>12} {'volume':>12}")
    for name, cells in mesh.regions.as_dict().items():
        print(f"{name:{width}} {len(cells):12,} {mesh.cell_volumes[cells].sum():12.6g}")
    _print_quality(mesh, width)
    _print_cost(topology, width)


def _print_quality(mesh: Mesh, width: int) -> None:
    """Print the minimum, median and maximum over the cells of several measures of quality."""
    topology, volumes = mesh.topology, mesh.cell_volumes
    lengths = np.linalg.norm(np.diff(mesh.points[topology.edges], axis=1)[:, 0], axis=1)
    # Find the shortest edge of each face, and then of each cell.
    shortest = np.minimum.reduceat(lengths[topology.face_edges], topology.face_offsets[:-1])
    shortest = np.minimum.reduceat(shortest[topology.cell_faces], topology.cell_offsets[:-1])
    diameters = mesh.cell_diameters
    quality = {
        "faces": np.diff(topology.cell_offsets),
        "volume": volumes,
        "diameter / volume^(1/3)": diameters / np.cbrt(volumes),
        "shortest edge / diameter": shortest / diameters,
    }
    print(f"\n{'Cell quality':{width}} {'minimum':>12} {'median':>12} {'maximum':>12}")
    for name, values in quality.items():
        print(f"{name:{width}}", *(f"{q:12.4g}" for q in np.quantile(values, [0, 0.5, 1])))


def _print_cost(topology: Topology, width: int) -> None:
    """Print the number of unknowns and the estimated memory of a solve at degrees 2 to 4."""
    print(f"\n{'A solve at':{width}} {'unknowns':>12} {'memory (GB)':>12}")
    for scheme in map(Scheme, (2, 3, 4)):
        n_dofs, memory = count_dofs(topology, scheme), estimate_memory(topology, scheme)
        print(f"{f'degree {scheme.degree}':{width}} {n_dofs:12,} {memory / 1e9:12.2g}")
