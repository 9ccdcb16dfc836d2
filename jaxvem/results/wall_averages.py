"""This module averages the wall shear stress over time, and derives the TAWSS and the OSI."""

import os
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jaxvem.arrays.types import AnyArray
from jaxvem.compilation.tiles import resize_rows, take_rows
from jaxvem.mesh import Mesh
from jaxvem.physics.fields import as_number
from jaxvem.results.boundaries import boundary_mean, boundary_rows
from jaxvem.results.paraview import write_boundary
from jaxvem.results.solution import Solution
from jaxvem.results.wall_picture import plot_faces
from jaxvem.tracing.checks import raise_when
from jaxvem.tracing.pytrees import register_fields
from jaxvem.tracing.tracers import namespace, to_host_if_concrete

# The OSI does not depend on the size of the shear, so the solver's error alone would give it any
# value. A face counts as free of shear if its TAWSS is below the first fraction of the largest
# TAWSS or, as in a fluid at rest, below the second fraction of the largest pressure.
NEGLIGIBLE_SHEAR, PRESSURE_ROUND_OFF = 1e-6, 1e-12
MAX_OSI = 0.5  # the index of a shear whose mean is zero
TIME_TOLERANCE = 1e-9  # how far a window may overhang the run, as a fraction of its duration


def observe_walls(solution: Solution, t: object = None) -> dict[str, Float[Array, "faces ..."]]:
    """Observe the values on the boundary that ``Run.wall_averages`` needs.

    Args:
        solution: The flow after a step.
        t: The time, which is not used. It lets this function be the ``observe`` of ``evolve``.

    Returns:
        A dictionary with the "wall pressure" and the "wall shear" on all boundary faces, padded to
        the mesh's size class. Other observations may be added to it.

    Example:
        >>> evolve(flow, space, times, observe=observe_walls)
        >>> evolve(flow, space, times, observe=lambda s, t: observe_walls(s) | {"q": s.flux("in")})
    """
    return {
        "wall pressure": solution._wall_array("pressures"),
        "wall shear": solution._wall_array("shears"),
    }


@register_fields()
@dataclass(frozen=True, eq=False, repr=False)
class WallAverages:
    """Wall averages are the means over a window of time of the stress on each boundary face.

    ``Run.wall_averages`` computes them. The arrays follow ``topology.boundary_faces``, and may be
    padded with zeros.

    Attributes:
        mesh: The mesh of the flow.
        start: The time at which the window starts.
        end: The time at which it ends.
        areas: The area of each face.
        pressures: The mean of the pressure.
        shears: The mean of the wall shear stress τ, which is a vector.
        magnitudes: The mean of |τ|.

    Example:
        >>> walls = evolve(flow, space, times, observe=observe_walls).wall_averages(start=0.8)
        >>> walls.tawss("wall"), walls.osi("wall")
    """

    mesh: Mesh
    start: Float[AnyArray, ""]
    end: Float[AnyArray, ""]
    areas: Float[AnyArray, " faces"]
    pressures: Float[AnyArray, " faces"]
    shears: Float[AnyArray, "faces 3"]
    magnitudes: Float[AnyArray, " faces"]

    def tawss(self, name: str) -> Float[Array, " faces"]:
        """Return the time-averaged wall shear stress, TAWSS = (1/T) ∫ |τ| dt.

        Args:
            name: The name of a boundary.

        Returns:
            One value for each face of ``mesh.faces_named(name)``.
        """
        return jnp.asarray(take_rows(self.magnitudes, boundary_rows(self.mesh, name)))

    def osi(self, name: str) -> Float[Array, " faces"]:
        """Compute the oscillatory shear index, OSI = (1 - |∫ τ dt| / ∫ |τ| dt) / 2.

        Args:
            name: The name of a boundary.

        Returns:
            One value for each face of ``mesh.faces_named(name)``. It is 0 where the shear keeps its
            direction or there is none, and 0.5 where its mean is zero.
        """
        return jnp.asarray(take_rows(self._osi(), boundary_rows(self.mesh, name)))

    def wall_shear(self, name: str) -> Float[Array, "faces 3"]:
        """Return the mean of the wall shear stress as a vector, (1/T) ∫ τ dt.

        Args:
            name: The name of a boundary.

        Returns:
            One vector for each face of ``mesh.faces_named(name)``.
        """
        return jnp.asarray(take_rows(self.shears, boundary_rows(self.mesh, name)))

    def mean_tawss(self, name: str) -> Float[Array, ""]:
        """Average the TAWSS over a boundary.

        Args:
            name: The name of the boundary.

        Returns:
            The integral of the TAWSS over the boundary, divided by its area.
        """
        return boundary_mean(self.mesh, name, self.magnitudes, self.areas)

    def mean_osi(self, name: str) -> Float[Array, ""]:
        """Average the OSI over a boundary.

        Args:
            name: The name of the boundary.

        Returns:
            The integral of the OSI over the boundary, divided by its area.
        """
        return boundary_mean(self.mesh, name, self._osi(), self.areas)

    def write_boundary(self, path: str | os.PathLike[str]) -> None:
        """Write the boundary faces for ParaView, with their names, TAWSS, OSI and mean stresses.

        Args:
            path: The file to write, with the extension ``.vtu``.
        """
        fields = {"pressure": self.pressures, "wall shear": self.shears}
        fields |= dict.fromkeys(("wall shear magnitude", "TAWSS"), self.magnitudes)
        fields["OSI"] = self._osi()
        count = len(self.mesh.topology.boundary_faces)
        write_boundary(path, self.mesh, {key: resize_rows(a, count) for key, a in fields.items()})

    def plot(
        self,
        path: str | os.PathLike[str],
        boundary: str = "*",
        values: str = "tawss",
        limits: ArrayLike | None = None,
    ) -> None:
        """Draw a boundary in 3D, coloured by the TAWSS or the OSI, into an image file.

        Args:
            path: The file to write: a PNG, SVG, PDF or JPEG, according to its extension.
            boundary: The name of a boundary, or "*" for all of them.
            values: "tawss" or "osi", in either case of letters.
            limits: The lower and the upper end of the colour scale. The default is 0 to 0.5 for the
                OSI, and as in ``Solution.plot`` for the TAWSS.
        """
        fields = {"TAWSS": self.magnitudes, "OSI": self._osi()}
        if (label := str(values).upper()) not in fields:
            raise ValueError(f"values must be 'tawss' or 'osi', not {values!r}.")
        if label == "OSI" and limits is None:
            limits = 0, MAX_OSI
        all_faces = self.mesh.topology.boundary_faces
        rows = np.arange(len(all_faces)) if boundary == "*" else boundary_rows(self.mesh, boundary)
        plot_faces(path, self.mesh, all_faces[rows], np.asarray(fields[label])[rows], label, limits)

    def _osi(self) -> Float[AnyArray, " faces"]:
        """Return the oscillatory shear index of all the faces."""
        arrays = to_host_if_concrete((self.pressures, self.shears, self.magnitudes))
        (pressures, shears, magnitudes), xp = arrays, namespace(*arrays)
        noise = NEGLIGIBLE_SHEAR * magnitudes.max() + PRESSURE_ROUND_OFF * xp.abs(pressures).max()
        is_free = magnitudes <= noise
        ratios = _magnitude(shears) / xp.where(is_free, 1, magnitudes)
        return xp.where(is_free | (ratios >= 1), 0, MAX_OSI * (1 - ratios))

    def __repr__(self) -> str:
        faces = len(self.mesh.topology.boundary_faces)
        return f"WallAverages({faces} faces, from t = {self.start} to {self.end})"


def average_walls(
    final: Solution,
    times: Float[AnyArray, " steps+1"],
    observed: Any,
    start: ArrayLike | None,
    end: ArrayLike | None,
) -> WallAverages:
    """Average the results of ``observe_walls`` over a window. See ``Run.wall_averages``."""
    if not (isinstance(observed, dict) and {"wall pressure", "wall shear"} <= observed.keys()):
        raise ValueError(
            "This run did not observe its walls. Give evolve observe=jaxvem.observe_walls, or a "
            "function that returns observe_walls(solution) | {your own observations}."
        )
    if np.ndim(observed["wall shear"]) != 3:
        raise ValueError("This is a batch of runs. Call wall_averages inside vmap.")
    first = times[0] if start is None else as_number(start, "start")
    last = times[-1] if end is None else as_number(end, "end")
    times, first, last = to_host_if_concrete((times, first, last))
    margin = TIME_TOLERANCE * (times[-1] - times[0])
    is_within = (times[0] - margin <= first) & (last <= times[-1] + margin)
    is_valid = is_within & (first < last) & (first < times[-1]) & (times[0] < last)
    times = raise_when(~is_valid, _window_error, (first, last, times), times)
    samples = observed["wall pressure"], observed["wall shear"]
    weights, samples = to_host_if_concrete((step_weights(times, first, last), samples))
    xp = namespace(weights, *samples)
    # A step that failed has NaN values, which must not spoil a window that ends before it.
    pressures, shears = (xp.where(weights == 0, 0, values.T).T for values in samples)
    series = pressures, shears, _magnitude(shears)
    means = (xp.tensordot(weights / weights.sum(), values, 1) for values in series)
    return WallAverages(final.mesh, first, last, final.arrays.areas, *means)


def trapezoidal_weights(
    times: Float[AnyArray, " steps+1"], start: ArrayLike, end: ArrayLike
) -> Float[AnyArray, " steps+1"]:
    """Return the weights w for which Σ wₙ f(tₙ) integrates f from ``start`` to ``end``.

    The integrand is linear within each step.
    """
    xp = namespace(times, start, end)
    ends = xp.minimum(xp.maximum(times, start), end)
    # Each step's part of the window is integrated at its midpoint, between the step's two values.
    fractions = ((ends[:-1] + ends[1:]) / 2 - times[:-1]) / xp.diff(times)
    later, earlier = xp.diff(ends) * fractions, xp.diff(ends) * (1 - fractions)
    return xp.pad(later, (1, 0)) + xp.pad(earlier, (0, 1))


def step_weights(
    times: Float[AnyArray, " steps+1"], start: ArrayLike, end: ArrayLike
) -> Float[AnyArray, " steps"]:
    """Return the ``trapezoidal_weights`` of a whole run, whose values are those at ``times[1:]``.

    The integrand is constant in the first step, which leaves the rule of the second order.
    """
    weights = trapezoidal_weights(times, start, end)
    return weights[1:] + weights[0] * (np.arange(len(times) - 1) == 0)


def _magnitude(vectors: Float[AnyArray, "*batch 3"]) -> Float[AnyArray, "*batch"]:
    """Return the length of each vector, with a zero derivative where the vector is zero."""
    xp, squares = namespace(vectors), (vectors**2).sum(axis=-1)
    return xp.where(squares == 0, 0, xp.sqrt(xp.where(squares == 0, 1, squares)))


def _window_error(details: tuple[AnyArray, AnyArray, AnyArray]) -> ValueError:
    """Return the error for a window that is empty or leaves the run, given it and the times."""
    start, end, times = details
    return ValueError(
        f"Cannot average from t = {start:.9g} to {end:.9g}, in a run from t = {times[0]:.9g} to "
        f"{times[-1]:.9g}. Give a start and a later end within the run. To include an earlier run, "
        "join them with run.after(earlier)."
    )
