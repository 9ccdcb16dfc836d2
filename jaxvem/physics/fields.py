"""This module turns users' constants and functions into pytrees that jitted kernels can take."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Jaxpr, Var
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jaxvem.arrays.types import AnyArray
from jaxvem.tracing.checks import explain_tracing_errors
from jaxvem.tracing.derivatives import jvp_of_active, with_finite_derivative
from jaxvem.tracing.hoisting import hoist_literals
from jaxvem.tracing.programs import Program
from jaxvem.tracing.pytrees import register_fields
from jaxvem.tracing.tracers import has_tracers, stop_gradient

# A field is whatever a user gives: numbers in any container, or a function of one point.
Field = Any


_COSTLY = {"sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log", "pow", "atan2"}


def _with_barriers(jaxpr: Jaxpr) -> Jaxpr:
    """Put an optimisation barrier after each transcendental operation of a program.

    Otherwise XLA would recompute a sine for each of its uses, in loops that a CPU cannot vectorise.
    """
    steps = []
    for step in jaxpr.eqns:
        if step.primitive.name in _COSTLY:
            raw = [Var(step.outvars[0].aval)]
            barrier = step.replace(primitive=lax.optimization_barrier_p, invars=[*raw], params={})
            steps += [step.replace(outvars=raw), barrier]
        else:
            steps.append(step)
    return jaxpr.replace(eqns=steps)


@register_fields(static=("program",))
@dataclass(frozen=True)
class TracedField:
    """This class holds a traced function, as its program and the values that it closes over.

    Only the values are leaves of the pytree, so functions that differ only in their numbers share
    their kernels. A constant has no program, and ``values`` is the constant itself.
    """

    values: list[AnyArray] | AnyArray
    program: Program | None

    def __call__(self, *arguments: Array) -> Array:
        if self.program is None:
            return jnp.asarray(self.values)
        return jax.core.eval_jaxpr(self.program.jaxpr, [], *self.values, *arguments)[0]

    def at(self, points: Float[Array, "*batch 3"]) -> Float[Array, "..."]:
        """Evaluate the field at each of these points."""
        values = _sample(self, lax.optimization_barrier(points.reshape(-1, 3)))
        return values.reshape(*points.shape[:-1], *values.shape[1:])

    def reads_arguments(self, first: int) -> bool:
        """Return whether the result depends on any argument from the index ``first`` on.

        For a term's function of (x, ∇u, u), 1 tests its dependence on the flow, and 2 that on u.
        """
        return self.program is not None and self.program.reads_arguments(len(self.values) + first)

    @property
    def is_uniform(self) -> bool:
        """Return whether the program reads no argument. One such as ``0 * x`` still reads it."""
        return not self.reads_arguments(0)

    def by_component(self, points: Float[Array, "3 *batch"]) -> Float[Array, "3 *batch"]:
        """Sample a vector field with the components first, which is faster for many points."""
        flat = lax.optimization_barrier(points).reshape(3, -1)
        return jax.vmap(self, 1, 1)(flat).reshape(points.shape)

    def with_curl(
        self, points: Float[Array, "3 *batch"]
    ) -> tuple[Float[Array, "3 *batch"], Float[Array, "3 *batch"]]:
        """Sample a vector field and its curl, which is NaN where autodiff cannot give it."""
        if not _is_differentiable(self):
            return self.by_component(points), jnp.full_like(points, jnp.nan)
        flat = lax.optimization_barrier(points).reshape(3, -1)
        values, curls = with_finite_derivative(_values_and_curls)((self, flat))
        return values.reshape(points.shape), curls.reshape(points.shape)


def _is_differentiable(field: TracedField) -> bool:
    """Return whether forward mode can differentiate a field, unlike a callback or a custom VJP."""
    try:
        program = jax.make_jaxpr(jax.jacfwd(field))(np.zeros(3))
    except (ValueError, TypeError, NotImplementedError):
        return False
    # A custom VJP traces without an error, but leaves this primitive, which cannot be evaluated.
    return "custom_lin" not in str(program)


def _values_and_curls(arguments: tuple[TracedField, Array]) -> tuple[Array, Array]:
    """Evaluate a vector field and its curl, at points that have their components first."""
    field, points = arguments
    values, jvp = jax.linearize(jax.vmap(field, 1, 1), points)
    x, y, z = (jvp(jnp.broadcast_to(unit[:, None], points.shape)) for unit in np.eye(3))
    curls = jnp.stack([y[2] - z[1], z[0] - x[2], x[1] - y[0]])
    # Adding zero makes vmap batch both results whenever it batches the points.
    return values + 0 * points, curls + 0 * points


@jax.custom_jvp
def _sample(field: TracedField, points: Float[Array, "points 3"]) -> Float[Array, "points ..."]:
    """Evaluate a field at a list of points. It exists to carry the derivative rule below."""
    # Under vmap, even a constant must be batched as its tangent is, which depends on the points.
    return (jax.vmap(field)(points).T + 0 * points[:, 0]).T


@partial(_sample.defjvp, symbolic_zeros=True)
def _sample_tangent(
    primals: tuple[TracedField, Array], tangents: tuple[TracedField, Array]
) -> tuple[Array, Array]:
    """Return the samples and their tangent, for changes in the field's values and in the points.

    The spatial gradient is computed in forward mode even within a reverse derivative, since that is
    far faster on one point's tiny arrays.
    """
    (field, points), (changes, motion) = primals, tangents
    values, change = jvp_of_active(lambda f: _sample.fun(f, points), field, changes)
    if isinstance(motion, SymbolicZero):
        return values, change
    _, jvp = jax.linearize(jax.vmap(field), points)
    for axis, unit in enumerate(np.eye(3)):
        derivative = jvp(jnp.broadcast_to(unit, points.shape))
        change += (derivative.T * motion[:, axis]).T
    return values, change


def trace(
    function: Callable[..., ArrayLike], name: str, *shapes: tuple[int, ...]
) -> tuple[TracedField, tuple[int, ...]]:
    """Trace a function of arrays of these shapes, and return it with the shape of its result.

    ``name`` is for error messages. The function is traced anew each time, since a cache by identity
    would miss a change in a global variable that it reads.
    """
    arguments = (jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes)
    with explain_tracing_errors(name):
        closed = jax.make_jaxpr(lambda *x: jnp.asarray(function(*x), np.float64))(*arguments)
    jaxpr, constants = hoist_literals(closed)
    program = Program(_with_barriers(jaxpr))
    return TracedField(constants, program), closed.out_avals[0].shape


def as_constant(value: object, name: str) -> Float[AnyArray, "..."]:
    """Convert a value to a float64 array, and check that it is finite unless it is traced."""
    try:
        array = (jnp if has_tracers(value) else np).asarray(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be numbers or a function of x, not {value!r}.") from error
    if isinstance(array, np.ndarray):
        if not np.isfinite(array).all():
            place = f" at entry {np.flatnonzero(~np.isfinite(array))[0]}" if array.ndim else ""
            raise ValueError(f"{name} is NaN or infinite{place}. Give finite values.")
        return array.copy()
    return array


def as_number(value: object, name: str, rule: str = "finite") -> Float[AnyArray, ""]:
    """Convert a value to one number that is "finite", "positive" or "zero or positive".

    A concrete value that breaks the ``rule`` raises an error. A traced one of the wrong sign
    becomes NaN, which the checks at run time then report.
    """
    if callable(value):
        raise TypeError(f"{name} must be one number. To vary it, make the flow a function of time.")
    number = as_constant(value, name)
    if number.shape:
        raise ValueError(f"{name} must be one number, but its shape is {number.shape}.")
    primal = stop_gradient(number)
    valid = {"finite": True, "positive": primal > 0, "zero or positive": primal >= 0}[rule]
    if has_tracers(valid):
        return jnp.where(valid, number, jnp.nan)
    if not valid:
        raise ValueError(f"{name} must be {rule}, but is {float(primal):g}.")
    return number


def as_optional(value: object, name: str) -> Float[AnyArray, ""] | None:
    """Convert a non-negative coefficient. A concrete zero gives None, so no term is compiled."""
    number = as_number(0 if value is None else value, name, "zero or positive")
    return None if not has_tracers(number) and number == 0 else number


def check_shape(actual: tuple[int, ...], shape: tuple[int, ...], name: str) -> None:
    """Raise an error unless a field's value at a point has this shape, which is () or (3,)."""
    if actual != shape:
        wanted = "three components" if shape else "one number"
        raise ValueError(f"{name} must have {wanted} at a point, but its shape is {actual}.")


def as_field(field: Field, name: str, shape: tuple[int, ...]) -> TracedField:
    """Trace a user's function of the point, or wrap a constant, and check its values' shape."""
    if callable(field):
        traced, actual = trace(field, name, (3,))
    else:
        constant = as_constant(field, name)
        traced, actual = TracedField(constant, None), constant.shape
    check_shape(actual, shape, name)
    return traced


def as_pytree(field: Field, name: str, shape: tuple[int, ...] | None) -> Field:
    """Convert a field to a form that can pass through ``jit``, for a flow or a condition to store.

    A constant becomes an array, and must have this ``shape`` unless that is None. A function is
    neither called nor checked, and the numbers that it closes over do not become leaves until
    ``trace`` is applied to it.
    """
    if callable(field):
        # A plain function is not a valid leaf under jit, but one in a Partial is.
        is_leaf = jax.tree_util.all_leaves([field])
        return jax.tree_util.Partial(field) if is_leaf else field
    constant = as_constant(field, name)
    if shape is not None:
        check_shape(constant.shape, shape, name)
    return constant


def show_field(field: Field) -> str:
    """Describe a field briefly, for a ``repr``."""
    if callable(field):
        return f"<{getattr(getattr(field, 'func', field), '__name__', 'function')}>"
    if has_tracers(field) or not hasattr(field, "tolist"):
        return "<traced>"
    return str(field.tolist()) if field.size <= 3 else f"<{field.size} values>"
