"""This module warns where a body force's hydrostatic head drives a flow across an opening.

That is usually a mistake: gravity was included, but the opening's pressure was left uniform. The
check runs on the host, in NumPy.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxvem.arrays.ragged import Indices
from jaxvem.arrays.types import AnyArray
from jaxvem.discrete.hydrostatics import BodyLoad
from jaxvem.discrete.marks import BoundaryMarks, NamedFaces
from jaxvem.discrete.openings import connected_faces
from jaxvem.discrete.patch_types import warn_once
from jaxvem.discrete.sampling import FaceData
from jaxvem.discrete.system import System
from jaxvem.space.space import Space
from jaxvem.tracing.tracers import has_tracers, stop_gradient, to_host_if_concrete

# An opening's pressure counts as uniform if it varies by less than this fraction of the head.
UNIFORM = 0.01
# A head below this fraction of the hydrostatic pressure comes from the rounding of the coordinates.
ROUNDING = 1e-5


class _Opening(NamedTuple):
    """This class compares the prescribed and the hydrostatic pressure on one opening."""

    name: str
    head: float  # the range of the hydrostatic pressure, if that were linear
    is_uniform: bool  # whether the prescribed pressure is uniform
    excess: float  # the mean of the prescribed pressure, less the hydrostatic one


def warn_of_hydrostatic_head(
    groups: list[NamedFaces],
    marks: BoundaryMarks,
    data: FaceData,
    body: BodyLoad,
    system: System,
    density: Float[AnyArray, ""],
    space: Space,
) -> None:
    """Warn of each opening of uniform pressure where the head outweighs the flow's pressures.

    Such an opening lets fluid out at its bottom and in at its top. The check needs concrete values.
    """
    faces, material = space.geometry.boundary, (system.coefficients, density)
    arrays = faces.area, faces.normal, data, body, material, system.lift, system.free
    arrays = stop_gradient(arrays)
    if not marks.open.any() or has_tracers(arrays):
        return
    areas, normals, data, body, (coefficients, density), lift, free = to_host_if_concrete(arrays)
    nodes = np.asarray(space.layout.boundary_map.nodes)
    openings = [
        _summarise(name, part, areas[part], normals[part], data, np.asarray(body.hydrostatic)[part])
        for name, _, faces in groups
        for part in connected_faces(nodes, faces[marks.open[faces]])
    ]
    # The flow's own pressure differences are estimated roughly, as for a straight duct with the
    # same volume, wall area and open area.
    areas, volume = areas[: len(nodes)], float(space.mesh.concrete.volume)
    section, speed = areas @ marks.open, np.linalg.norm(lift, axis=1).max()
    wall_area = areas @ marks.constrains_tangential
    # In a round pipe, this is Poiseuille's pressure gradient per unit of mean speed, 8ν / R².
    drag = 2 * np.median(coefficients.viscosity) * (wall_area / volume) ** 2
    drag += 0 if coefficients.resistance is None else np.median(coefficients.resistance)
    rotational = np.linalg.norm(body.cells.nodes, axis=1) @ free
    # The drop sums the friction over the length volume / section, the part of the force that is not
    # a gradient, the dynamic pressure, and the differences between the openings.
    drop = (drag * speed * volume + rotational) / section + density * speed**2
    drop += np.ptp([opening.excess for opening in openings])
    for name, head, is_uniform, _ in openings:
        if is_uniform and head > max(drop, ROUNDING * np.ptp(body.hydrostatic[: len(nodes), 0])):
            warn_once(space.mesh, _message(name, head, drop), key=("head", name))


def _summarise(
    name: str,
    faces: Indices,
    areas: Float[AnyArray, " faces"],
    normals: Float[AnyArray, "faces 3"],
    data: FaceData,
    hydrostatic: Float[AnyArray, "faces n"],
) -> _Opening:
    """Compare the pressures on the faces of one opening.

    A pressure that is linear over an interval has a range of √12 times its standard deviation,
    which gives the head.

    ``hydrostatic`` is the hydrostatic pressure in each face's orthonormal basis. So its first
    coefficient is its mean there, and the squares of the others sum to its variance.
    """
    weights, pressures = areas / areas.sum(), np.asarray(data.pressures)[faces]
    mean = weights @ hydrostatic[:, 0]
    variance = weights @ ((hydrostatic[:, 0] - mean) ** 2 + (hydrostatic[:, 1:] ** 2).sum(axis=1))
    variation = abs(np.einsum("fni,fi->fn", data.values[faces], normals)).max(axis=1) / areas
    head = float(np.sqrt(12 * variance))
    is_uniform = np.ptp(pressures) + variation.max() < UNIFORM * head
    return _Opening(name, head, is_uniform, float(weights @ pressures - mean))


def _message(name: str, head: float, drop: float) -> str:
    """Return the warning that an opening's hydrostatic head exceeds the flow's pressure drop."""
    return (
        f"The force's hydrostatic head across the opening {name!r} is about {head:.2g}, and "
        f"outweighs the flow's own pressure differences of about {drop:.2g}. The opening's "
        "pressure is uniform, so the head drives fluid out at one side of it and in at the other. "
        "If the same fluid lies beyond it, give it the hydrostatic pressure, as in "
        "Outflow(lambda x: -density * 9.81 * x[2]), or leave gravity out."
    )
