"""Derivatives of a root, by the implicit function theorem."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array

from jaxvem.arrays.types import AnyArray, Vector
from jaxvem.solvers.report import Report
from jaxvem.tracing.derivatives import jvp_of_moving

Data = TypeVar("Data")  # a pytree of arrays

ROOT = "root"  # its name for a policy of ``jax.checkpoint``, which can then spare a second solve


def implicit_root(
    find: Callable[[Data], tuple[Vector, Report]],
    residual: Callable[[Data, Vector], Vector],
    solve: Callable[[Data, Vector, Report, Vector], Vector],
    data: Data,
) -> tuple[Vector, Report]:
    """``find(data)``, a root of ``residual(data, ·)`` with a report, differentiable to any order.

    ``solve(data, root, report, rhs)`` inverts the Jacobian, and must be linear and transposable.
    Unlike ``lax.custom_root``, this forms no zero tangent for the large tables that stay fixed.
    """
    leaves, structure = jax.tree.flatten(data)
    rebuild = partial(jax.tree.unflatten, structure)

    @jax.custom_jvp
    def root(*leaves: Array) -> tuple[Vector, Report]:
        return find(rebuild(leaves))

    def tangent(
        leaves: Sequence[Array], tangents: Sequence[Array]
    ) -> tuple[tuple[Vector, Report], tuple[Vector, Report]]:
        """The residual stays zero, so J dx = -(∂residual / ∂data) d(data)."""
        x, report = jax.tree.map(partial(checkpoint_name, name=ROOT), root(*leaves))
        rhs = jvp_of_moving(lambda moved: residual(rebuild(moved), x), leaves, tangents)[1]
        change = solve(rebuild(leaves), x, report, -rhs)
        return (x, report), (change, jax.tree.map(_zero_tangent, report))

    root.defjvp(tangent, symbolic_zeros=True)
    return root(*leaves)


def _zero_tangent(value: Array) -> AnyArray:
    if jnp.issubdtype(value.dtype, jnp.floating):
        return jnp.zeros_like(value)
    return np.zeros(value.shape, jax.dtypes.float0)
