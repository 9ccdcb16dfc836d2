"""The mesh of a case: a file or a generator, and names for parts of its boundary."""

import math
import unicodedata

from jaxvem.cases.table import Table
from jaxvem.mesh import Mesh, cube_mesh, read_mesh, tetra_mesh, voronoi_mesh
from jaxvem.mesh.generators.structured import UNIT_BOX

MOST_CELLS, MOST_LLOYD = 10_000_000, 1000  # beyond these, a count is surely a mistake
GENERATORS = {
    "cubes": ("n", "box"),
    "tetrahedra": ("n", "box", "jitter", "seed"),
    "voronoi": ("cells", "box", "lloyd", "seed"),
}
_COMMON = ("scale", "merge", "boundaries")
_OF_FILES = ("file", "region", "time", "thickness")


def build_mesh(table: Table) -> Mesh:
    table.only(*_OF_FILES, "generator", *sorted(set().union(*GENERATORS.values())), *_COMMON)
    if ("file" in table.values) == ("generator" in table.values):
        raise table.error(None, "Give either a file or a generator.")
    scale, names = table.number("scale", 1.0), table.table("boundaries")
    if scale <= 0:
        raise table.error("scale", f"This must be positive, not {scale}.")
    conditions = {name: names.scalar(name) for name in names.values}
    merge = table.values.get("merge", False)
    tolerance = None if isinstance(merge, bool) else table.number("merge")
    mesh = _read(table) if "file" in table.values else _generate(table)
    with table.blame("merge"):
        mesh = mesh if merge is False else mesh.merged(tolerance)
    with table.blame("scale"):
        mesh = mesh if scale == 1 else mesh.with_points(scale * mesh.points)
    for name, condition in conditions.items():
        if not callable(condition):
            raise names.error(name, 'This must be a condition in quotes, such as "x < 1e-9".')
        with names.blame(name):
            mesh = mesh.with_boundary(
                spelling(name, mesh),
                lambda x, holds=condition: holds(x) + 0 * x[0] > 0,  # type: ignore[misc]
            )
    return mesh


def spelling(name: str, mesh: Mesh) -> str:
    """The mesh's own form of a name, since editors encode an accent in one of two ways."""
    forms = {unicodedata.normalize("NFC", known): known for known in mesh.boundary_names}
    return forms.get(unicodedata.normalize("NFC", name), name)


def _read(table: Table) -> Mesh:
    table.only(*_OF_FILES, *_COMMON)
    region = table.get("region", str | int | list, "a name or a list of names", None)
    time = table.get("time", int | float | str, 'a number or "constant"', None)
    thickness = table.number("thickness", None)
    with table.blame("file"):
        return read_mesh(table.path("file"), region, time, thickness)


def _generate(table: Table) -> Mesh:
    generator = table.choice("generator", GENERATORS)
    table.only("generator", *GENERATORS[generator], *_COMMON)
    box = table.get("box", list, "the lower and the upper corner", UNIT_BOX)
    seed = table.integer("seed", 0, 2**32, 0)
    if generator == "voronoi":
        cells, lloyd = (
            table.integer("cells", 1, MOST_CELLS),
            table.integer("lloyd", 0, MOST_LLOYD, 0),
        )
        with table.blame():
            return voronoi_mesh(cells, lloyd, seed, box)
    n = table.get("n", int | list, "the number of cubes a side, or three numbers")
    counts = [n] * 3 if isinstance(n, int) else n
    if len(counts) != 3 or not all(type(count) is int and count > 0 for count in counts):
        raise table.error("n", f"This must be a positive integer or three of them, not {n!r:.80}.")
    if (cells := math.prod(counts) * (1 if generator == "cubes" else 6)) > MOST_CELLS:
        raise table.error("n", f"That makes {cells:,} cells; the limit is {MOST_CELLS:,}.")
    with table.blame():
        if generator == "cubes":
            return cube_mesh(n, box)
        return tetra_mesh(n, table.number("jitter", 0.0), seed, box)
