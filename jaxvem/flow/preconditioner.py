"""Smoothing on the nodes round a multigrid cycle on the cells, in single precision."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxvem.element.forms import mean_of, project, stabilisation_scale
from jaxvem.flow.coarse import CellProblem, Network, Shape
from jaxvem.flow.discretise import Surface
from jaxvem.flow.equations import Equations
from jaxvem.solvers import multigrid
from jaxvem.solvers.multigrid import T
from jaxvem.solvers.krylov import Map, Scalar, Vector, chebyshev, fgmres
from jaxvem.space.layout import NOWHERE
from jaxvem.space.operator import Operator, read, sum_rows, to_mesh_order, to_rows

SINGLE = np.float32


def _single(tree: Any) -> Any:
    return jax.tree.map(lambda a: a.astype(SINGLE) if a.dtype == np.float64 else a, tree)


class Preconditioner:
    """Holds what serves for a whole Newton solve; ``at`` adds what depends on the flow."""

    def __init__(self, equations: Equations, surface: Surface, network: Network, shape: Shape, smoothing) -> None:
        self.equations, system, form = equations, equations.system, equations.form
        material, self.scale = system.material, equations.typical_scale
        self.smoothing = smoothing
        reduced = type(form.scheme)(form.scheme.degree, True, form.scheme.projection, form.scheme.stabilisation)
        self.operator = Operator(_single(system.tables), system.links, reduced, form.parts)
        self.viscosity = jax.vmap(mean_of)(material.viscosity)
        self.resistance = jnp.zeros_like(self.viscosity)
        if material.resistance is not None:
            self.resistance = jax.vmap(mean_of)(material.resistance)
        self.n_cells = len(shape.sizes)
        coefficients = self.whole(self.viscosity), self.whole(self.resistance)
        self.cells = CellProblem(network, shape, surface.skin, surface.walls, *coefficients, self.scale)
        self.bounds = self._spectral_bounds()

    def whole(self, values: Array) -> Array:
        return to_mesh_order(self.operator.parts, values, self.operator.links.cells, self.n_cells)

    def _weights(self, scales: Float[Array, " cells"]) -> Float[Array, "cells 3"]:
        size = self.equations.system.tables.size
        return _single(jnp.stack([self.viscosity * size, scales, self.resistance * size**3], axis=1) / self.scale)

    def _spectral_bounds(self) -> Float[Array, " cells"]:
        """The largest eigenvalue of each cell's matrix over its diagonal, by power iteration."""
        operator, tables, links = self.operator, self.operator.tables, self.operator.links
        weights = self._weights(self.equations.scales)
        weights /= weights[:, 1:2]
        diagonal = tables.diagonal[..., None]
        inverse = jnp.where(diagonal > 0, 1 / diagonal, 0)
        interior_diagonal = tables.interior_diagonal[:, : operator.scheme.n_interior]

        def step(_: Array, carry: Any) -> Any:
            slots, interior = operator.diffusion(weights, *carry[:2])
            length = sum_rows(links, (slots * slots * inverse).sum(axis=(1, 2)))
            length = jnp.sqrt(length + (interior * interior / interior_diagonal).sum(axis=1))
            slots *= inverse / to_rows(links, length)[:, None, None]
            return slots, interior / interior_diagonal / length[:, None], length

        def noise(shape):
            i = jnp.arange(np.prod(shape), dtype=jnp.uint32) * jnp.uint32(2654435761)
            i = (i ^ (i >> 15)) * jnp.uint32(2246822519)
            return ((i >> 8).astype(SINGLE) / 2**23 - 1).reshape(shape)

        start = noise((*diagonal.shape[:2], 3)) * jnp.sqrt(inverse), noise(interior_diagonal.shape) / jnp.sqrt(interior_diagonal), weights[:, 0]
        return lax.fori_loop(0, int(T("PI", 10)), step, start)[2]

    def at(self, x: Vector, inertia: Scalar, jacobian: Map, transposed: bool) -> Map:
        equations, operator = self.equations, self.operator
        tables, links, system = operator.tables, operator.links, equations.system
        scales, velocity = equations.scales, None
        if equations.form.convective:
            nodes, interior, _ = equations.fields(x)
            features = equations.operator.features(operator.gather(nodes), interior, high=False)
            velocity = inertia * operator.each_cell(project, system.tables.cell, None, features).low[:, :, 0]
            scales = jax.vmap(stabilisation_scale)(system.material, velocity)
            velocity = self.whole(velocity)
        extra = self.whole((scales - equations.scales) / system.tables.size) * T("EX", 0.0)
        hierarchy = _single(self.cells.hierarchy(velocity, extra, transposed))
        weights = self._weights(scales)
        real = equations.real

        factors = weights[:, 1] * (self.bounds if T("LOC", 1) else 1) * SINGLE(T("LM", 1))
        if os.environ.get("DBG"): jax.debug.print("bounds {} {} {}", self.bounds.min(), self.bounds.mean(), self.bounds.max())
        by_slot = (to_rows(links, factors)[:, None] * tables.diagonal)[..., None]
        shares = (by_slot > 0) * to_rows(links, weights[:, 1] ** T("SH", 1))[:, None, None]
        sums = operator.scatter(jnp.concatenate([by_slot, shares], axis=2))
        inverse, share = jnp.where(sums > 0, 1 / sums, 0).T[..., None]
        interior_inverse = real / (factors[:, None] * tables.interior_diagonal[:, : operator.scheme.n_interior])
        inverse = operator.join(jnp.repeat(inverse, 3, axis=1), interior_inverse)
        n = operator.scheme.n_basis()
        # The fit's first basis function is constant, so its DoFs are a multiple of those of 1.
        unit = jnp.round(tables.low[..., :1] / to_rows(links, _single(system.tables.enhancement.fit_moments[:, 0, 0]))[:, None, None])
        spread = shares * unit
        interior_unit = (tables.cell.interior_dofs[:, : operator.scheme.n_interior, :, 0] / _single(system.tables.enhancement.fit_moments[:, :1, :1]))
        areas = _single((system.tables.size / self.cells.length) ** 2)
        normals = tables.low[..., 2 * n : 2 * n + 3 * operator.scheme.n_basis(-1) : operator.scheme.n_basis(-1)] * to_rows(links, areas)[:, None, None]

        def free(v):
            nodes, interior, _ = operator.split(v)
            return operator.join(equations.free_nodes(nodes), interior * real)

        def diffusion(v: Vector) -> Vector:
            nodes, interior, _ = operator.split(v)
            slots, interior = operator.diffusion(weights, operator.gather(nodes), interior)
            return operator.join(equations.free_nodes(operator.scatter(slots)), interior * real)

        if not T("LOC", 1):
            v = free(jnp.sin(jnp.arange(len(inverse), dtype=SINGLE) ** 2))
            def power(i, c):
                w = inverse * diffusion(c[0]); l = jnp.sqrt((w * w / jnp.where(inverse > 0, inverse, 1)).sum()); return w / l, l
            lam = lax.fori_loop(0, 30, power, (v, SINGLE(1)))[1]
            if os.environ.get("DBG"): jax.debug.print("lam {}", lam)
            inverse = inverse / lam / 1.05

        def prolong(coarse):
            u = read(coarse, links.cells)
            nodes = equations.free_nodes(share * operator.scatter(spread * to_rows(links, u)[:, None]))
            return operator.join(nodes, (interior_unit * u[:, None]).sum(axis=2) * real)

        def divergence(v):
            slots = operator.gather(operator.split(v)[0])
            return -sum_rows(links, (normals * slots).sum(axis=(1, 2)))

        units = self.scale / self.cells.length**2

        def fine(v):
            if not equations.form.convective or not T("FULL", 1):
                return diffusion(v)
            full = jacobian(jnp.pad(v.astype(float), (0, len(links.cells))))
            return _single(full[: len(v)] / self.scale)

        def apply(residual: Vector) -> Vector:
            momentum, continuity = jnp.split(residual, [len(inverse)])
            net = equations.piece_means(continuity)
            continuity = (continuity - net * equations.volumes) / self.cells.length**2
            momentum = momentum / self.scale
            norm = jnp.sqrt(operator.parts.sum((momentum**2).sum() + (continuity**2).sum())) + 1e-300
            momentum, continuity = free(_single(momentum / norm)), _single(continuity / norm)
            if T("PRE", 3):
                u = chebyshev(diffusion, inverse, momentum, self.smoothing)
                r, c = momentum - fine(u), continuity - divergence(u)
            else:
                u, r, c = 0 * momentum, momentum, continuity
            (restricted,) = jax.linear_transpose(prolong, jnp.zeros((self.n_cells, 3), SINGLE))(r)
            rhs = jnp.column_stack([operator.parts.sum(restricted), self.whole(c)])
            coarse = multigrid.cycle(hierarchy, rhs)
            p = read(coarse[:, 3], links.cells) * T("PS", 1)
            u += prolong(coarse[:, :3]) * T("US", 1)
            r = momentum - fine(u) - free(jax.linear_transpose(divergence, u)(p)[0])
            u += chebyshev(diffusion, inverse, r, self.smoothing)
            p = p.astype(float) * norm * units
            p -= equations.piece_means(p * equations.volumes) + net * equations.piece_viscosity
            return operator.join(u.astype(float) * norm, p)

        return apply

    def polish(self, x: Vector, residual: Vector) -> Vector:
        """The step that removes the divergence that a Krylov solve leaves."""
        equations, links = self.equations, self.operator.links
        _, interior, pressure = equations.operator.split(x)
        sources = equations.operator.split(residual)[2][:, 0]
        for _ in range(2):  # the second pass removes the round-off of the first
            sources -= equations.piece_means(sources) * equations.volumes
        nodes = read(self.cells.draining(self.whole(sources)), links.node_faces)
        divergence_moments = np.arange(interior.shape[1]) >= equations.form.scheme.n_cross_moments
        return equations.operator.join(nodes, -interior * divergence_moments, 0 * pressure)
import os
def default_smoothing(k): return 3*(k-1)
