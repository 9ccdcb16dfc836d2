"""The warning that a force's hydrostatic head drives a flow across an opening. Host work."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxvem.arrays.ragged import Indices
from jaxvem.arrays.types import AnyArray
from jaxvem.discrete.hydrostatics import BodyLoad
from jaxvem.discrete.marks import BoundaryMarks, NamedFaces
from jaxvem.discrete.patch_types import warn_once
from jaxvem.discrete.rims import connected_faces
from jaxvem.discrete.sampling import FaceData
from jaxvem.discrete.system import System
from jaxvem.space.space import Space
from jaxvem.tracing.tracers import has_tracers, stop_gradient, to_host_if_concrete

# An opening's pressure counts as uniform if it varies by less than this share of the head.
UNIFORM = 0.01
# A head below this share of the hydrostatic pressure comes from the rounding of the coordinates.
ROUNDING = 1e-5


class _Opening(NamedTuple):
    name: str
    head: float  # the range of the hydrostatic pressure, if that were linear
    is_uniform: bool
    excess: float  # the mean of the given pressure, less the hydrostatic one


def warn_of_heads(
    groups: list[NamedFaces],
    marks: BoundaryMarks,
    given: FaceData,
    body: BodyLoad,
    system: System,
    density: Float[AnyArray, ""],
    space: Space,
) -> None:
    """Warn of each opening of uniform pressure where the head outweighs the flow's pressures.

    Such an opening lets fluid out at its foot and in at its top. The check needs concrete values.
    """
    faces, material = space.geometry.boundary, (system.coefficients, density)
    arrays = stop_gradient(
        (faces.area, faces.normal, given, body, material, system.lift, system.free)
    )
    if not marks.open.any() or has_tracers(arrays):
        return
    areas, normals, given, body, (coefficients, density), lift, free = to_host_if_concrete(arrays)
    nodes = np.asarray(space.layout.boundary_map.nodes)
    openings = [
        _opening(name, own, areas[own], normals[own], given, np.asarray(body.heads)[own])
        for name, _, faces in groups
        for own in connected_faces(nodes, faces[marks.open[faces]])
    ]
    # A rough estimate, as for a straight duct with the same volume, walls and openings.
    areas, volume = areas[: len(nodes)], float(space.mesh.concrete.volume)
    section, speed = areas @ marks.open, np.linalg.norm(lift, axis=1).max()
    drag = 2 * np.median(coefficients.viscosity) * (areas @ marks.holds_tangential / volume) ** 2
    drag += 0 if coefficients.resistance is None else np.median(coefficients.resistance)
    rotational = np.linalg.norm(body.cells.nodes, axis=1) @ free
    own = (drag * speed * volume + rotational) / section + density * speed**2
    own += np.ptp([opening.excess for opening in openings])
    for name, head, is_uniform, _ in openings:
        if is_uniform and head > max(own, ROUNDING * np.ptp(body.heads[: len(nodes), 0])):
            warn_once(space.mesh, _message(name, head, own), key=("head", name))


def _opening(
    name: str,
    faces: Indices,
    areas: Float[AnyArray, " faces"],
    normals: Float[AnyArray, "faces 3"],
    given: FaceData,
    heads: Float[AnyArray, "faces n"],
) -> _Opening:
    shares, pressures = areas / areas.sum(), np.asarray(given.pressures)[faces]
    mean = shares @ heads[:, 0]
    variance = shares @ ((heads[:, 0] - mean) ** 2 + (heads[:, 1:] ** 2).sum(axis=1))
    within = abs(np.einsum("fni,fi->fn", given.values[faces], normals)).max(axis=1) / areas
    head = float(np.sqrt(12 * variance))
    is_uniform = np.ptp(pressures) + within.max() < UNIFORM * head
    return _Opening(name, head, is_uniform, float(shares @ pressures - mean))


def _message(name: str, head: float, own: float) -> str:
    return (
        f"The force's hydrostatic head across the opening {name!r} is about {head:.2g}, and "
        f"outweighs the flow's own pressure differences of about {own:.2g}. The opening's pressure "
        "is uniform, so the head drives fluid out at one side of it and in at the other. If the "
        "same fluid lies beyond it, give it the hydrostatic pressure, as in "
        "Outflow(lambda x: -density * 9.81 * x[2]), or leave gravity out."
    )
