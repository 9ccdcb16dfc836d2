"""This module differentiates the root of a system of equations by the implicit function theorem."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import jax
from jax.ad_checkpoint import checkpoint_name
from jax.custom_derivatives import zero_from_primal
from jaxtyping import Array

from jaxvem.arrays.types import Vector
from jaxvem.solvers.report import Report
from jaxvem.tracing.derivatives import jvp_of_active

Data = TypeVar("Data")  # a pytree of arrays
Root = tuple[Vector, Report]

ROOT = "root"  # the root's name in a ``jax.checkpoint`` policy, which can save a second solve


def implicit_root(
    find: Callable[[Data], Root],
    residual: Callable[[Data, Vector], Vector],
    solve: Callable[[Data, Vector, Report, Vector], Vector],
    data: Data,
) -> Root:
    """Return ``find(data)``, a root of ``residual(data, ·)`` and a report, with derivatives.

    The root is differentiable to any order. ``solve(data, root, report, rhs)`` must apply the
    inverse Jacobian, and be linear and transposable in ``rhs``. Unlike ``lax.custom_root``, this
    forms no zero tangents for the large tables that are not differentiated.
    """
    leaves, structure = jax.tree.flatten(data)
    rebuild = partial(jax.tree.unflatten, structure)

    @jax.custom_jvp
    def root(*leaves: Array) -> Root:
        """Find the root from the data's leaves. ``tangent`` replaces the derivative of this."""
        return find(rebuild(leaves))

    def tangent(leaves: Sequence[Array], tangents: Sequence[Array]) -> tuple[Root, Root]:
        """Solve J dx = -(∂residual / ∂data) d(data), which keeps the residual zero."""
        x, report = jax.tree.map(partial(checkpoint_name, name=ROOT), root(*leaves))
        rhs = jvp_of_active(lambda perturbed: residual(rebuild(perturbed), x), leaves, tangents)[1]
        dx = solve(rebuild(leaves), x, report, -rhs)
        return (x, report), (dx, zero_from_primal(report))

    root.defjvp(tangent, symbolic_zeros=True)
    return root(*leaves)
