"""This module builds a case's mesh: it reads or generates it, then joins, cuts and refines it."""

import math
import unicodedata
from collections.abc import Collection
from dataclasses import replace
from itertools import chain

import numpy as np
from numpy.typing import ArrayLike

from jaxvem.cases.joins import Pairs, cyclic_pairs, read_pairs
from jaxvem.cases.shapes import read_shape
from jaxvem.cases.table import Table
from jaxvem.files import images, surfaces
from jaxvem.mesh import Mesh, cube_mesh, tetra_mesh, voronoi_mesh
from jaxvem.mesh.cut_mesh import report_cut
from jaxvem.mesh.cutting.losses import NEW_CELLS
from jaxvem.mesh.generators.shape_mesh import DEFAULT_CELLS, fit_mesh
from jaxvem.mesh.generators.structured import UNIT_BOX
from jaxvem.mesh.mesh import Predicate
from jaxvem.mesh.reading.interfaces import merge_interfaces
from jaxvem.mesh.reading.read import read_mesh_file
from jaxvem.shapes import Shape, Surface, Voxels
from jaxvem.shapes.bounds import enclosing_box
from jaxvem.shapes.functions import trace_point_function

Probes = dict[str, list[float]]  # the position of each probe, by its name

MAX_CELLS, MAX_LLOYD = 10_000_000, 1000  # a larger count is almost certainly a mistake
GENERATORS = {  # the keys that each generator allows
    "cubes": ("n", "box"),
    "tetrahedra": ("n", "box", "jitter", "seed"),
    "voronoi": ("cells", "box", "lloyd", "seed", "size"),
}
_COMMON_KEYS = ("scale", "merge", "boundaries", "periodic", "cuts", "splits", "refine")
_FILE_KEYS = ("file", "region", "time", "thickness")
WALL = "wall"  # the name of the cut by a surface or an image in ``file``


def build_mesh(table: Table, condition_names: Collection[str] | None = None) -> Mesh:
    """Build the mesh that a case's ``[mesh]`` table describes.

    ``condition_names`` are the boundaries that have a condition of their own. All other patches
    that the mesh file couples are joined automatically. If it is None, none is joined
    automatically.
    """
    generator_keys = sorted(set().union(*GENERATORS.values()))
    table.check_keys(*_FILE_KEYS, "generator", *generator_keys, *_COMMON_KEYS)
    if "file" in table.values and "generator" in table.values:
        raise table.error(None, "Give either a file or a generator.")
    scale, names = table.number("scale", 1.0), table.table("boundaries")
    if scale <= 0:
        raise table.error("scale", f"This must be positive, not {scale}.")
    for name in names.values:
        _condition(names, name)
    pairs, cuts, splits = read_pairs(table), table.table("cuts"), table.table("splits")
    shapes = {name: read_shape(cuts, name) for name in cuts.values}
    regions = {name: read_shape(splits, name) for name in splits.values}
    if domain := _domain(table, shapes, scale):
        shapes.pop(domain[1], None)
        mesh = _fill_shape(table, *domain, list(shapes.values()))
        pairs = [pair for pair in pairs if pair not in mesh.periodic_pairs]
    else:
        mesh = _background(table, _default_box(shapes.values(), scale), scale)
    # Boundaries are named after cutting, so that they can include the new faces. Those in a
    # periodic pair are named earlier, because joining comes before cutting.
    early = [name for name in names.values if not shapes or any(name in pair for pair in pairs)]
    mesh = _name_boundaries(mesh, names, early)
    with table.error_context("periodic"):
        mesh = _join_boundaries(mesh, pairs, condition_names)
    for source, method, named in (cuts, Mesh.cut, shapes), (splits, Mesh.split, regions):
        for name, shape in named.items():
            with source.error_context(name):
                mesh = method(mesh, shape, name)
    mesh = _refine(mesh, table)
    return _name_boundaries(mesh, names, [name for name in names.values if name not in early])


def _domain(table: Table, cuts: dict[str, Shape], scale: float) -> tuple[Shape, str] | None:
    """Return the shape that ``mesh_shape`` is to fill and its name, or None if there is a mesh.

    That is the surface or the image in ``file``, or else the first cut if no generator is named.
    """
    if "file" in table.values:
        suffix, path = surfaces.format_suffix(table.path("file")), table.path("file")
        if suffix not in (*surfaces.SUFFIXES, *images.SUFFIXES):
            return None
        if WALL in cuts:
            raise table.table("cuts").error(WALL, "The file's own surface has this name.")
        with table.error_context("file"):
            return (Surface if suffix in surfaces.SUFFIXES else Voxels)(path, scale=scale), WALL
    if "generator" in table.values:
        return None
    if not cuts:
        raise table.error(None, "Give a file, a generator, or a shape to fill in cuts.")
    if scale != 1:
        raise table.error("scale", "This would not scale the shape. Give the shape its own scale.")
    return next((shape, name) for name, shape in cuts.items())


def _fill_shape(table: Table, shape: Shape, name: str, later: list[Shape]) -> Mesh:
    """Mesh the inside of a shape as the table says, with cells that suit the ``later`` cuts too."""
    table.check_keys("file", "cells", "box", "size", *(k for k in _COMMON_KEYS if k != "merge"))
    cells = table.integer("cells", 1, MAX_CELLS, DEFAULT_CELLS)
    box = table.get("box", list, "the lower and the upper corner", None)
    axes = axes if isinstance(axes := table.values.get("periodic"), str) else ""
    with table.error_context():
        size = table.scalar("size", None)
        mesh, warnings = fit_mesh(shape, cells, name, box, axes, size, later=later)
    report_cut(name, warnings)
    return mesh


def _background(table: Table, default_box: ArrayLike, scale: float) -> Mesh:
    """Read or generate the mesh, and then merge its cells and scale it."""
    merge = table.values.get("merge", False)
    tolerance = None if isinstance(merge, bool) else table.number("merge")
    mesh = _read_file(table) if "file" in table.values else _generate(table, default_box)
    with table.error_context("merge"):
        mesh = mesh if merge is False else mesh.merged(tolerance)
    with table.error_context("scale"):
        return mesh if scale == 1 else mesh.with_points(scale * mesh.points)


def _condition(table: Table, key: str) -> Predicate:
    """Return the condition under ``key`` as a function from a point to a boolean."""
    if not callable(holds := table.scalar(key)):
        raise table.error(key, 'This must be a condition in quotes, such as "x < 1e-9".')
    return lambda x: holds(x) + 0 * x[0] > 0  # the product gives a constant the shape of x[0]


def _refine(mesh: Mesh, table: Table) -> Mesh:
    """Refine the cells whose centroids satisfy each of the conditions in ``refine``, in turn."""
    texts = table.get("refine", str | list, "a condition in quotes, or a list of them", [])
    for text in [texts] if isinstance(texts, str) else texts:
        holds = _condition(replace(table, values={"refine": text}), "refine")
        with table.error_context("refine"):
            cells = np.flatnonzero(trace_point_function(holds, "refine")(mesh.cell_centroids))
            if not len(cells):
                raise ValueError(f"No cell has a centroid that satisfies {text!r}.")
            if mesh.n_cells + NEW_CELLS * len(cells) > MAX_CELLS:
                raise ValueError(f"That makes more than the limit of {MAX_CELLS:,} cells.")
            mesh = mesh.refined(cells)
    return mesh


def _join_boundaries(mesh: Mesh, pairs: Pairs, condition_names: Collection[str] | None) -> Mesh:
    """Join the periodic ``pairs``, and the file's coupled patches as ``build_mesh`` describes."""
    pairs = [(match_name(first, mesh), match_name(second, mesh)) for first, second in pairs]
    if condition_names is None:
        return mesh.with_joins(pairs)
    excluded = [match_name(name, mesh) for name in condition_names]
    mesh = merge_interfaces(mesh, [*excluded, *chain(*pairs)]).with_joins(pairs)
    return mesh.with_joins(cyclic_pairs(mesh, excluded))


def project_probes(probes: Probes, table: Table, mesh: Mesh) -> Probes:
    """Project the probes onto the mid-plane of an axisymmetric wedge, if the case has a thickness.

    Such a case places its probes as if the 2D mesh were extruded into a layer, so only their
    position within the 2D mesh matters. The probes of any other case are returned unchanged.
    """
    sides = [name for name, kind in mesh.boundary_types.items() if kind == "wedge"]
    if "thickness" not in table.values or len(sides) != 2:
        return probes
    faces = [mesh.faces_named(name)[0] for name in sides]
    normals, centres = np.asarray(mesh.face_normals)[faces], np.asarray(mesh.face_centroids)[faces]
    # The mid-plane holds the points x that are equidistant from both sides: normal · x = level.
    normal, level = normals[0] - normals[1], normals[0] @ centres[0] - normals[1] @ centres[1]
    squared = normal @ normal
    return {n: (x - (normal @ x - level) / squared * normal).tolist() for n, x in probes.items()}


def _name_boundaries(mesh: Mesh, table: Table, names: list[str]) -> Mesh:
    """Give each of ``names`` to the boundary faces that satisfy its formula in ``table``."""
    for name in names:
        with table.error_context(name):
            mesh = mesh.with_boundary(match_name(name, mesh), _condition(table, name))
    return mesh


def match_name(name: str, mesh: Mesh, is_region: bool = False) -> str:
    """Return the mesh's own spelling of a boundary's or region's name, up to Unicode normalisation.

    Editors encode an accented letter in either of two ways. An unknown name is returned unchanged.
    """
    names = mesh.region_names if is_region else mesh.boundary_names
    forms = {unicodedata.normalize("NFC", known): known for known in names}
    return forms.get(unicodedata.normalize("NFC", name), name)


def _read_file(table: Table) -> Mesh:
    """Read the mesh file that the table names."""
    table.check_keys(*_FILE_KEYS, *_COMMON_KEYS)
    region = table.get("region", str | int | list, "a name or a list of names", None)
    time = table.get("time", int | float | str, 'a number or "constant"', None)
    thickness, scale = table.number("thickness", None), table.number("scale", None)
    with table.error_context("file"):
        return read_mesh_file(table.path("file"), region, time, thickness, scale).mesh


def _default_box(shapes: Collection[Shape], scale: float) -> ArrayLike:
    """Return the box of the first shape that is a surface or image, or else the unit cube.

    The box is divided by ``scale``, because the mesh is scaled after it is generated.
    """
    for shape in shapes:
        if isinstance(shape, Surface | Voxels):
            return enclosing_box(shape) / scale
    return UNIT_BOX


def _generate(table: Table, default_box: ArrayLike) -> Mesh:
    """Generate the mesh of cubes, tetrahedra or Voronoi cells that the table describes."""
    generator = table.choice("generator", GENERATORS)
    table.check_keys("generator", *GENERATORS[generator], *_COMMON_KEYS)
    box = table.get("box", list, "the lower and the upper corner", default_box)
    seed = table.integer("seed", 0, 2**32, 0)
    if generator == "voronoi":
        cells = table.integer("cells", 1, MAX_CELLS)
        lloyd = table.integer("lloyd", 0, MAX_LLOYD, 0)
        size = table.scalar("size", None)
        with table.error_context():
            return voronoi_mesh(cells, lloyd, seed, box, size)
    n = table.get("n", int | list, "the number of cubes a side, or three numbers")
    counts = [n] * 3 if isinstance(n, int) else n
    if len(counts) != 3 or not all(type(count) is int and count > 0 for count in counts):
        raise table.error("n", f"This must be a positive integer or three of them, not {n!r:.80}.")
    # Each cube is split into six tetrahedra.
    if (cells := math.prod(counts) * (1 if generator == "cubes" else 6)) > MAX_CELLS:
        raise table.error("n", f"That makes {cells:,} cells; the limit is {MAX_CELLS:,}.")
    with table.error_context():
        if generator == "cubes":
            return cube_mesh(n, box)
        return tetra_mesh(n, table.number("jitter", 0.0), seed, box)
