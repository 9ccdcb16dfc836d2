"""Multigrid on the cells, then smoothing on the nodes, in single precision."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxvem.element.forms import mean_of, project, stabilisation_scale
from jaxvem.flow.coarse import CellProblem, Network, Shape
from jaxvem.flow.discretise import Surface
from jaxvem.flow.equations import Equations
from jaxvem.flow.smoother import SINGLE, Smoother, Weights, single
from jaxvem.solvers import multigrid
from jaxvem.solvers.chebyshev import Steps, smooth
from jaxvem.solvers.krylov import Map, Scalar, Vector
from jaxvem.space.operator import read, to_mesh_order, to_rows

# Where convection adds less than this to the stabilisation, the smoother can ignore it.
_CONVECTED = 1.02


class Preconditioner:
    """Holds what serves for a whole Newton solve; ``at`` adds what depends on the flow.

    Inside, matrices are in units of the typical cell's and lengths in units of its size.
    """

    def __init__(
        self, equations: Equations, surface: Surface, network: Network, shape: Shape, steps: Steps
    ) -> None:
        material = equations.system.material
        self.equations, self.steps, self.n_cells = equations, steps, len(shape.sizes)
        self.scale, self.size = equations.typical_scale, material.size
        self.viscosity = jax.vmap(mean_of)(material.viscosity)
        self.resistance = jnp.zeros_like(self.viscosity)
        if material.resistance is not None:
            self.resistance = jax.vmap(mean_of)(material.resistance)
        coefficients = self._whole(self.viscosity), self._whole(self.resistance)
        self.cells = CellProblem(
            network, shape, surface.skin, surface.walls, *coefficients, self.scale
        )
        self.smoother = Smoother(equations, self._weights(equations.scales))

    def _whole(self, values: Float[Array, "local ..."]) -> Float[Array, "cells ..."]:
        system, parts = self.equations.system, self.equations.form.parts
        return to_mesh_order(parts, values, system.links.cells, self.n_cells)

    def _weights(self, scales: Float[Array, " cells"]) -> Weights:
        # The smoother cannot see convection; viscosity in its place keeps it from overshooting.
        viscous = self.viscosity * self.size + (scales - self.equations.scales) / 2
        columns = [viscous, scales, self.resistance * self.size**3, 0 * scales]
        return single(jnp.stack(columns, axis=1) / self.scale)

    def _face_stiffness(self, scales: Float[Array, " cells"]) -> Float[Array, " faces"]:
        """The operator's diagonal at the mean of each face."""
        operator, links = self.smoother.operator, self.equations.system.links
        by_slot = to_rows(links, scales)[:, None] * operator.tables.diagonal
        nodes = operator.scatter(by_slot[..., None])[:, 0]
        return to_mesh_order(operator.parts, nodes, links.node_faces, len(self.cells.areas))

    def at(self, x: Vector, inertia: Scalar, jacobian: Map, transposed: bool) -> Map:
        """An approximate inverse of ``jacobian``, the Jacobian at ``x`` or its transpose."""
        reduced = self._reduced_at(x, inertia, self._between(jacobian), transposed)
        return reduced if self.equations.form.scheme.reduced else self._completed(reduced, jacobian)

    def _between(self, jacobian: Map) -> Map:
        """The Jacobian on the unknowns of the reduced scheme."""
        if self.equations.form.scheme.reduced:
            return jacobian
        return lambda v: self._reduce(jacobian(self._extend(v)))

    def _reduce(self, full: Vector) -> Vector:
        operator = self.equations.operator
        nodes, interior, pressure = operator.split(full)
        return operator.join(nodes, interior[:, : operator.scheme.n_cross_moments], pressure[:, 0])

    def _extend(self, reduced: Vector) -> Vector:
        full = jax.ShapeDtypeStruct((self.equations.size,), reduced.dtype)
        return jax.linear_transpose(self._reduce, full)(reduced)[0]

    def _completed(self, reduced: Map, jacobian: Map) -> Map:
        """For the full scheme, where each divergence moment is paired with one pressure."""
        operator, factor = self.equations.operator, self.equations.real / -(self.size[:, None] ** 2)
        n_cross = operator.scheme.n_cross_moments

        def apply(residual: Vector) -> Vector:
            nodes, _, pressure = operator.split(residual)
            moments = jnp.pad(factor * pressure[:, 1:], ((0, 0), (n_cross, 0)))
            x = operator.join(0 * nodes, moments, 0 * pressure)
            x += self._extend(reduced(self._reduce(residual - jacobian(x))))
            rest = factor * operator.split(residual - jacobian(x))[1][:, n_cross:]
            return x + operator.join(0 * nodes, 0 * moments, jnp.pad(rest, ((0, 0), (1, 0))))

        return apply

    def _reduced_at(self, x: Vector, inertia: Scalar, jacobian: Map, transposed: bool) -> Map:
        equations, smoother, operator = self.equations, self.smoother, self.smoother.operator
        tables, links, system = operator.tables, operator.links, equations.system
        scales, velocity = equations.scales, jnp.zeros((len(self.size), 3))
        convected: Array | bool = False
        if equations.form.convective:
            nodes, interior, _ = single(equations.fields(x))
            features = operator.features(operator.gather(nodes), interior, high=False)
            velocity = inertia * operator.each_cell(project, tables.cell, None, features).low[
                :, :, 0
            ].astype(float)
            scales = jax.vmap(stabilisation_scale)(system.material, velocity)
            convected = self._whole(scales / equations.scales).max() > _CONVECTED
        weights = self._weights(scales)
        relax, share = smoother.relaxation(weights)
        stiffness = self._face_stiffness(weights[:, 1])
        hierarchy = single(self.cells.hierarchy(self._whole(velocity), stiffness, transposed))

        # The fit's first basis function is constant, so its DoFs are a multiple of a constant's.
        unit = 1 / tables.enhancement.fit_moments[:, 0, 0]
        spread = (tables.low[..., 0] * to_rows(links, unit * weights[:, 1])[:, None])[..., None]
        inside = (
            tables.cell.interior_dofs[:, : operator.scheme.n_interior, :, 0] * unit[:, None, None]
        )

        def prolong(coarse: Float[Array, "cells 3"]) -> Vector:
            u = read(coarse, links.cells)
            nodes = share * operator.scatter(spread * to_rows(links, u)[:, None])
            return operator.join(equations.free_nodes(nodes), (inside * u[:, None]).sum(axis=2))

        area, sizes = self.cells.length**2, single(self.size / self.cells.length)
        dilatation = single(self.viscosity * self.size / self.scale) / sizes**4

        def apply(residual: Vector) -> Vector:
            residual, restore_mean = equations.without_mean(residual, 1)
            momentum, continuity = jnp.split(residual, [len(residual) - len(sizes)])
            momentum, continuity = momentum / self.scale, continuity / area
            norm = (
                jnp.sqrt(operator.parts.sum((momentum**2).sum() + (continuity**2).sum())) + 1e-300
            )
            momentum, continuity = single((momentum / norm, continuity / norm))
            (restricted,) = jax.linear_transpose(prolong, jnp.zeros((self.n_cells, 3), SINGLE))(
                momentum
            )
            rhs = jnp.column_stack([operator.parts.sum(restricted), self._whole(continuity)])
            coarse = multigrid.solve(hierarchy, rhs, self.cells.network.cycles)
            # The cells' Laplacian lacks the ν ∇div u of the strain, which only shifts the pressure.
            u, p = prolong(coarse[:, :3]), read(coarse[:, 3], links.cells) - dilatation * continuity
            pressure = p.astype(float) * self.scale / area

            def with_convection() -> Vector:
                image = jacobian(operator.join(u.astype(float), pressure))
                return momentum - single(image[: len(u)] / self.scale)

            if equations.form.convective:
                momentum = lax.cond(convected, with_convection, lambda: momentum)
            pushed = weights.at[:, 3].set(p * sizes**2)
            u = smooth(
                lambda v: smoother.diffusion(pushed, v), relax, u, momentum, convected, self.steps
            )
            return restore_mean(norm * operator.join(u.astype(float), pressure))

        return apply

    def polish(self, x: Vector, residual: Vector) -> Vector:
        """The step that removes the divergence that a Krylov solve leaves."""
        equations, links = self.equations, self.equations.system.links
        _, interior, pressure = equations.operator.split(x)
        sources = equations.operator.split(residual)[2][:, 0]
        for _ in range(2):  # the second pass removes the round-off of the first
            sources -= equations.piece_means(sources) * equations.volumes
        stiffness = self._face_stiffness(single(equations.scales / self.scale))
        nodes = read(self.cells.draining(self._whole(sources), stiffness), links.node_faces)
        divergence_moments = np.arange(interior.shape[1]) >= equations.form.scheme.n_cross_moments
        return equations.operator.join(nodes, -interior * divergence_moments, 0 * pressure)
