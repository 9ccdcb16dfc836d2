"""This module validates the lid-driven unit cube, on centroidal Voronoi meshes."""

from functools import lru_cache

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

import jaxvem as vem
from experiments.validation.records import Record, at_most, close_to, published, recorded_solve

Points = Float[np.ndarray, "points 3"]
LINE = np.linspace(0, 1, 1001)
_BOXES = 128  # the number of boxes along each axis, for stratified sampling


def cell_size(points: Points) -> Float[np.ndarray, " points"]:
    """Return the relative cell size: smallest at the lid's ends, then in the boundary layers."""
    x, y, z = points.T
    end, side, lid = np.minimum(x, 1 - x), np.minimum(y, 1 - y), 1 - z
    sizes = [
        0.007 + 0.35 * np.hypot(end, lid),
        0.028 + 0.25 * lid,
        0.042 + 0.15 * (1 - x),
        0.052 + 0.15 * np.minimum(x, z),
        0.065 + 0.15 * side,
    ]
    return np.min(sizes, axis=0)


def graded_seeds(count: int) -> Points:
    """Return seeds whose cells follow ``cell_size``, by Lloyd's iteration for the density size⁻⁵.

    The centroids are integrated by sampling, more finely in the last steps.
    """
    random = np.random.default_rng(0)
    corners = np.indices((_BOXES,) * 3).reshape(3, -1).T / _BOXES
    frequency = cell_size(corners + 0.5 / _BOXES) ** -3
    cumulative = np.cumsum(frequency) / frequency.sum()

    def sample(n: int) -> tuple[Points, Float[np.ndarray, " points"]]:
        """Return stratified samples with about as many in each cell, and their weights."""
        boxes = np.searchsorted(cumulative[:-1], (np.arange(n) + random.random(n)) / n)
        points = corners[boxes] + random.random((n, 3)) / _BOXES
        return points, cell_size(points) ** -5 / frequency[boxes]

    seeds, _ = sample(count)
    for per_cell in [30] * 30 + [150] * 5:
        points, weights = sample(per_cell * count)
        nearest = KDTree(seeds).query(points, workers=-1)[1]
        mass = np.bincount(nearest, weights, count)[:, None]
        moments = np.stack([np.bincount(nearest, weights * x, count) for x in points.T], axis=1)
        seeds = np.divide(moments, mass, out=seeds, where=mass > 0)
    return seeds


@lru_cache(maxsize=1)
def _space(cells: int, graded: bool) -> vem.Space:
    mesh = vem.voronoi_mesh(graded_seeds(cells)) if graded else vem.voronoi_mesh(cells, lloyd=20)
    return vem.Space(mesh)


def cavity_flow(reynolds: float) -> vem.NavierStokes:
    return vem.NavierStokes(1 / reynolds, {"zmax": vem.Velocity((1, 0, 0)), "*": vem.NoSlip()})


def _centreline(solution: vem.Solution, component: int, positions: np.ndarray = LINE) -> np.ndarray:
    """Return u (component 0) on the centreline along z, or w (component 2) on that along x."""
    points = np.full((len(positions), 3), 0.5)
    points[:, 2 - component] = positions
    return np.asarray(solution.velocity(points))[:, component]


def extrema(solution: vem.Solution) -> dict[str, float]:
    u, w = _centreline(solution, 0), _centreline(solution, 2)
    return {"u_min": u.min(), "w_max": w.max(), "w_min": w.min()}


def cavity(reynolds: int, cells: int, graded: bool, progress: bool) -> Record:
    """Check the centreline velocities against published extrema, or else a published profile."""
    solution, record = recorded_solve(
        cavity_flow(reynolds), _space(cells, graded), progress=progress
    )
    u, w = _centreline(solution, 0), _centreline(solution, 2)
    reference = published(f"cavity-re{reynolds}")
    if "extrema" in reference:
        ours = extrema(solution)
        checks = [close_to(name, ours[name], reference["extrema"][name], 0.02) for name in ours]
    else:
        gaps = (
            _centreline(solution, 0, np.array(reference["u"]["position"])) - reference["u"]["value"]
        )
        checks = [at_most("largest difference in u", abs(gaps).max(), 0.01)]
    per_step = record["linear_iterations"] / record["newton_steps"]
    checks.append(at_most("linear iterations per Newton step", per_step, 35))
    return record | {"checks": checks, "u": u.tolist(), "w": w.tolist()}
