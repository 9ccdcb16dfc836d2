"""This module computes the permeability of a porous sample."""

import logging
import os
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxvem.arrays.types import AnyArray
from jaxvem.drivers.solve import solve
from jaxvem.mesh.generators.structured import periodic_sides
from jaxvem.mesh.mesh import Mesh
from jaxvem.physics.conditions import Condition, NoSlip, Outflow
from jaxvem.physics.flows import Stokes
from jaxvem.porous.pore_space import PoreSpace
from jaxvem.results.solution import Solution
from jaxvem.shapes.functions import PointFunction
from jaxvem.space.space import Space
from jaxvem.tracing.pytrees import register_fields
from jaxvem.tracing.tracers import has_tracers

AXES = ("x", "y", "z")


@register_fields(static=("axis",))
@dataclass(frozen=True, eq=False, repr=False)
class Permeability:
    """This is the result of ``permeability``: a sample's permeability, porosity and flow.

    Attributes:
        axis: The axis along which the flow was driven.
        mean_velocity: The velocity's mean over the whole box, for a unit viscosity and a unit fall
            of the pressure per length. In a box that is periodic along all three axes, this is one
            column of the permeability tensor.
        porosity: The pores' fraction of the box's volume.
        connected_porosity: The fraction in those pores that are connected to a path along the axis.
        solution: The flow in the connected pores, or None if there are none. Their walls are called
            "wall", and the box's sides "xmin" to "zmax".
    """

    axis: str
    mean_velocity: Float[AnyArray, "3"]
    porosity: Float[AnyArray, ""] | float
    connected_porosity: Float[AnyArray, ""] | float
    solution: Solution | None

    @property
    def value(self) -> Float[AnyArray, ""]:
        """Return the permeability along the axis, in the square of the sample's unit of length."""
        return self.mean_velocity[..., AXES.index(self.axis)]

    @property
    def percolates(self) -> bool:
        """Return whether any path through the pores crosses the sample along the axis."""
        return self.solution is not None

    def __repr__(self) -> str:
        if has_tracers(self) or np.ndim(self.porosity):
            return f"Permeability(along {self.axis})"
        pores = f"{self.connected_porosity:.4g} connected" if self.percolates else "not percolating"
        pores = f"porosity {self.porosity:.4g}, {pores}"
        return f"Permeability({self.value:.4g} along {self.axis}; {pores})"


def permeability(
    sample: ArrayLike | str | os.PathLike[str] | PointFunction,
    axis: str = "x",
    cells: int | None = None,
    periodic: str = "",
    box: ArrayLike | None = None,
    *,
    degree: int = 2,
    tolerance: float = 1e-6,
) -> Permeability:
    """Compute a sample's permeability k, from Darcy's law U = k Δp / (μ L).

    Stokes flow is driven between two pressures on the box's sides across the axis, and its other
    sides are sealed. Pores that are not connected to a path along the axis are left out. If there
    is no such path, the permeability is zero, and a warning says so.

    The result has derivatives by a shape's parameters and by an image's fractions. The mesh is made
    on the host, so this does not work under ``jit`` or ``vmap``.

    Args:
        sample: The pores. This is a 3D array that is true in them, the path of an image file, a
            ``shapes.Voxels``, or any other shape or level-set function.
        axis: The direction of the flow: "x", "y" or "z".
        cells: About how many cells to solve on. By default an image gets more the finer its pores
            are, and any other shape gets 5,000.
        periodic: The axes along which opposite sides are joined, such as "xyz". If they include
            ``axis``, a uniform force drives the flow. Sides that do not match give a warning.
        box: The corners ``(lower, upper)`` of the sample. An array or a file fills this box, and by
            default has its file's spacing or else unit voxels. A shape is confined to it, and by
            default has its own.
        degree: The degree of the elements.
        tolerance: The tolerance of ``solve``.

    Returns:
        The permeability as ``.value``, with the porosities and the solution.

    Raises:
        MeshError: If the pores need more than a few times the cells.

    Example:
        >>> result = permeability(shapes.Voxels("rock.tif", scale=5e-6), axis="z")
        >>> result.value, result.connected_porosity
    """
    if not isinstance(axis, str) or axis not in AXES:
        raise ValueError(f"axis must be 'x', 'y' or 'z', not {axis!r:.80}.")
    periodic = "xyz" if periodic is True else "" if periodic is False else periodic
    periodic_sides(periodic)
    pores = PoreSpace.of(sample, box, AXES.index(axis), periodic, cells)
    if pores.mesh is None:
        logging.getLogger("jaxvem").warning(
            "The sample does not percolate along %s: no path through its pores leads %s, so its "
            "permeability is 0. Its porosity is %.3g; check that the pores are its inside.",
            axis,
            "from one period to the next" if axis in periodic else "from one side to the other",
            pores.porosity,
        )
        return Permeability(axis, np.zeros(3), pores.porosity, 0.0, None)
    extent = pores.box[1] - pores.box[0]
    flow = _unit_flow(pores.mesh, axis, axis in periodic, extent[AXES.index(axis)])
    solution = solve(flow, Space(pores.mesh, degree), tolerance=tolerance)
    mean_velocity = solution.integrate(lambda x, u, grad_u, p: u) / extent.prod()
    return Permeability(axis, mean_velocity, pores.porosity, pores.connected_porosity, solution)


def _unit_flow(mesh: Mesh, axis: str, is_periodic: bool, length: float) -> Stokes:
    """Return the flow of unit viscosity in which the pressure falls by 1 per length of the axis."""
    walls: dict[str, Condition] = {"*": NoSlip()}
    if not is_periodic:
        return Stokes(1.0, {f"{axis}min": Outflow(length), f"{axis}max": Outflow(0.0), **walls})
    if len(mesh.boundary_names) == 2 * len(mesh.periodic_pairs):
        raise ValueError(
            "The sample has no solid, so its permeability is infinite. Check that the pores are "
            "its inside."
        )
    return Stokes(1.0, walls, np.eye(3)[AXES.index(axis)])
