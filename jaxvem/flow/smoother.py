"""Chebyshev smoothing of the velocity, on the symmetric part of the momentum equations."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxvem.flow.equations import Equations
from jaxvem.linalg import inverse_3x3, times_3x3
from jaxvem.mesh import Mesh
from jaxvem.solvers.chebyshev import Steps, first_kind, fourth_kind, largest_eigenvalue, noise
from jaxvem.solvers.krylov import Map, Vector
from jaxvem.space.operator import Operator, read, sum_rows, to_rows
from jaxvem.space.plan import sketch
from jaxvem.space.space import Space

SINGLE = np.float32
MOST_STEPS = 128

Weights = Float[Array, "cells 4"]  # those of ``cell_diffusion``


def single(tree: Any) -> Any:
    return jax.tree.map(lambda a: a.astype(SINGLE) if a.dtype == np.float64 else a, tree)


def is_irregular(mesh: Mesh) -> bool:
    """Whether neighbours differ in volume as those of random seeds do (0.44; a CVT has 0.1)."""
    pairs = mesh.topology.face_cells[mesh.topology.face_cells[:, 1] >= 0]
    jumps = abs(np.diff(np.log(sketch(mesh).cell_volumes[pairs])))
    return bool(jumps.sum() > 0.3 * len(pairs))


def smoothing_steps(space: Space, count: int | None, stretched: bool) -> Steps:
    """The polynomial that was fastest on this kind of mesh, or one of ``count`` steps."""
    topology, k = space.mesh.topology, space.degree
    if count is None:
        factor = 1.5 if len(topology.cell_faces) < 5 * topology.n_cells else 1  # tetrahedra
        if k > 2 and is_irregular(space.mesh):
            factor = max(factor, 1 + 0.65 * (k - 2))
        usual = round((7 if k == 2 else 4 * k + 1) * factor)
        count = 64 if stretched else usual
    count = min(count, MOST_STEPS)
    if stretched:
        # The coarse correction can overshoot there; a square keeps the spectrum positive.
        steps = np.tile(fourth_kind(-(-count // 2)), (2, 1))
    else:
        steps = first_kind(count, 1 + (count / (1.9 if k == 2 else 2.5)) ** 2)
    return np.pad(steps, ((0, MOST_STEPS - len(steps)), (0, 0))).astype(SINGLE)


class Smoother:
    """Single-precision tables, and block diagonals that bound the operator for any flow."""

    def __init__(self, equations: Equations, at_rest: Weights) -> None:
        system, form = equations.system, equations.form
        tables = single(system.tables)
        self.equations = equations
        self.operator = Operator(
            tables, system.links, replace(form.scheme, reduced=True), form.parts
        )
        self.inside = tables.interior_diagonal[:, : self.operator.scheme.n_interior]
        self.real = (tables.weights > 0).astype(SINGLE)
        # The fit couples the soft nodes to the stiff ones; a floor keeps that eigenvalue down.
        sums = sum_rows(
            system.links, jnp.stack([jnp.sqrt(tables.weights), self.real], axis=1).sum(axis=2)
        )
        self.floor = (
            0.3 * self.real * to_rows(system.links, (sums[:, 0] / sums[:, 1]) ** 2)[:, None]
        )
        self.bounds = self._cell_eigenvalues(at_rest / at_rest[:, 1:2])
        # Neighbouring cells do not peak in the same mode, so the sum of their bounds is slack.
        start = noise((3 * len(system.free) + self.inside.size,))
        relax, _ = self.relaxation(at_rest)
        slack = largest_eigenvalue(
            lambda v: self.diffusion(at_rest, v), relax, start, form.parts.sum
        )
        self.bounds *= jnp.clip(1.12 * slack, 0.3, 1.5)

    def _blocks(self) -> Float[Array, "rows width 3 3"]:
        return self.operator.tables.blocks + self.floor[..., None, None] * np.eye(3, dtype=SINGLE)

    def _cell_eigenvalues(self, weights: Weights) -> Float[Array, " cells"]:
        """Each cell's largest, over its diagonal. With these, a bad cell slows no other."""
        links, inverse = self.operator.links, inverse_3x3(self._blocks())

        def power_step(_: Array, carry: Any) -> Any:
            forces, moments = self.operator.diffusion(weights, *carry[:2])
            slots, interior = times_3x3(inverse, forces), moments / self.inside
            length = sum_rows(links, (slots * forces).sum(axis=(1, 2))) + (interior * moments).sum(
                axis=1
            )
            length = jnp.sqrt(length)
            return slots / to_rows(links, length)[:, None, None], interior / length[:, None], length

        start = noise((*self.real.shape, 3)), noise(self.inside.shape), weights[:, 0]
        return lax.fori_loop(0, 7, power_step, start)[2]

    def relaxation(self, weights: Weights) -> tuple[Map, Float[Array, "nodes 1"]]:
        """The inverse of the block diagonal on the free velocities, and one over the sum of the
        scales of each node's cells."""
        operator, system = self.operator, self.equations.system
        factors = weights[:, 1] * self.bounds
        blocks = (
            self._blocks().reshape(*self.real.shape, 9)
            * to_rows(system.links, factors)[:, None, None]
        )
        scales = (self.real * to_rows(system.links, weights[:, 1])[:, None])[..., None]
        blocks, scales = jnp.split(
            operator.scatter(jnp.concatenate([blocks, scales], axis=2)), [9], axis=1
        )
        free = system.free[:, None]
        # Unit size keeps the determinant in range, whatever the contrast between cells.
        blocks, share = (
            jnp.where(free, blocks / scales, 0).reshape(-1, 3, 3),
            jnp.where(free, 1 / scales, 0),
        )
        inverse = inverse_3x3(blocks)
        if (mirrors := system.mirrors) is not None:
            along, block = single(mirrors.projectors), read(blocks, mirrors.nodes)
            across = block[:, :1, :1] * (np.eye(3, dtype=SINGLE) - along)
            kept = along @ inverse_3x3(along @ block @ along + across) @ along
            inverse = inverse.at[mirrors.nodes].set(kept, mode="drop")
        inverse *= share[..., None]
        inside = self.equations.real / (factors[:, None] * self.inside)

        def relax(residual: Vector) -> Vector:
            nodes, interior, _ = operator.split(residual)
            return operator.join(times_3x3(inverse, nodes), inside * interior)

        return relax, share

    def diffusion(self, weights: Weights, velocity: Vector) -> Vector:
        nodes, interior, _ = self.operator.split(velocity)
        slots, interior = self.operator.diffusion(weights, self.operator.gather(nodes), interior)
        return self.operator.join(self.operator.scatter(slots), interior)
