"""Users' constants and functions, turned into pytrees that jitted kernels can take."""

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
from jaxvem.tracing.checks import traceable
from jaxvem.tracing.derivatives import jvp_of_moving, with_finite_derivative
from jaxvem.tracing.hoisting import without_literals
from jaxvem.tracing.programs import Program
from jaxvem.tracing.pytrees import register_fields
from jaxvem.tracing.tracers import has_tracers, stop_gradient

# Whatever a user gives: numbers in any container, or a function of one point.
Field = Any


_COSTLY = {"sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log", "pow", "atan2"}


def _with_costly_steps_apart(jaxpr: Jaxpr) -> Jaxpr:
    """XLA would repeat a sine for each of its uses, in loops that a CPU cannot vectorise."""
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
class Traced:
    """A function as its program and the values it closes over. A constant has no program."""

    values: list[AnyArray] | AnyArray
    program: Program | None

    def __call__(self, *arguments: Array) -> Array:
        if self.program is None:
            return jnp.asarray(self.values)
        return jax.core.eval_jaxpr(self.program.jaxpr, [], *self.values, *arguments)[0]

    def at(self, points: Float[Array, "*batch 3"]) -> Float[Array, "..."]:
        values = _sample(self, lax.optimization_barrier(points.reshape(-1, 3)))
        return values.reshape(*points.shape[:-1], *values.shape[1:])

    def reads_arguments(self, first: int) -> bool:
        """Return whether the result depends on any argument from the index ``first`` on."""
        return self.program is not None and self.program.reads_arguments(len(self.values) + first)

    @property
    def is_uniform(self) -> bool:
        """Whether the result is the same for all arguments."""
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


def _is_differentiable(field: Traced) -> bool:
    """Tell whether forward mode can differentiate a field. It cannot a callback or a custom VJP."""
    try:
        program = jax.make_jaxpr(jax.jacfwd(field))(np.zeros(3))
    except (ValueError, TypeError, NotImplementedError):
        return False
    return "custom_lin" not in str(program)


def _values_and_curls(arguments: tuple[Traced, Array]) -> tuple[Array, Array]:
    field, points = arguments
    values, along = jax.linearize(jax.vmap(field, 1, 1), points)
    x, y, z = (along(jnp.broadcast_to(unit[:, None], points.shape)) for unit in np.eye(3))
    curls = jnp.stack([y[2] - z[1], z[0] - x[2], x[1] - y[0]])
    return values + 0 * points, curls + 0 * points  # batched under vmap as the points are


@jax.custom_jvp
def _sample(field: Traced, points: Float[Array, "points 3"]) -> Float[Array, "points ..."]:
    # Under vmap, even a constant must be batched as its tangent is, which depends on the points.
    return (jax.vmap(field)(points).T + 0 * points[:, 0]).T


@partial(_sample.defjvp, symbolic_zeros=True)
def _sample_tangent(
    primals: tuple[Traced, Array], tangents: tuple[Traced, Array]
) -> tuple[Array, Array]:
    """Slopes in space come from forward mode, which is far faster on a point's tiny arrays."""
    (field, points), (changes, motion) = primals, tangents
    values, change = jvp_of_moving(lambda f: _sample.fun(f, points), field, changes)
    if isinstance(motion, SymbolicZero):
        return values, change
    _, slope_along = jax.linearize(jax.vmap(field), points)
    for axis, unit in enumerate(np.eye(3)):
        slope = slope_along(jnp.broadcast_to(unit, points.shape))
        change += (slope.T * motion[:, axis]).T
    return values, change


def trace(
    function: Callable[..., ArrayLike], name: str, *shapes: tuple[int, ...]
) -> tuple[Traced, tuple[int, ...]]:
    """The function of arrays of these shapes, and its result's shape.

    It is traced anew each time: a cache by identity would miss a change in a global that it reads.
    """
    arguments = (jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes)
    with traceable(name):
        closed = jax.make_jaxpr(lambda *x: jnp.asarray(function(*x), np.float64))(*arguments)
    jaxpr, constants = without_literals(closed)
    program = Program(_with_costly_steps_apart(jaxpr))
    return Traced(constants, program), closed.out_avals[0].shape


def as_constant(value: object, name: str) -> Float[AnyArray, "..."]:
    """A float64 array, which is checked to be finite unless it is traced."""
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
    """One number that is "finite", "positive" or "zero or positive". A traced one is else NaN."""
    if callable(value):
        raise TypeError(f"{name} must be one number. To vary it, make the flow a function of time.")
    number = as_constant(value, name)
    if number.shape:
        raise ValueError(f"{name} must be one number, but its shape is {number.shape}.")
    known = stop_gradient(number)
    valid = {"finite": True, "positive": known > 0, "zero or positive": known >= 0}[rule]
    if has_tracers(valid):
        return jnp.where(valid, number, jnp.nan)
    if not valid:
        raise ValueError(f"{name} must be {rule}, but is {float(known):g}.")
    return number


def as_optional(value: object, name: str) -> Float[AnyArray, ""] | None:
    """None for a known zero, so that its term is not compiled at all."""
    number = as_number(0 if value is None else value, name, "zero or positive")
    return None if not has_tracers(number) and number == 0 else number


def check_shape(found: tuple[int, ...], shape: tuple[int, ...], name: str) -> None:
    if found != shape:
        wanted = "three components" if shape else "one number"
        raise ValueError(f"{name} must have {wanted} at a point, but its shape is {found}.")


def as_field(field: Field, name: str, shape: tuple[int, ...]) -> Traced:
    if callable(field):
        traced, found = trace(field, name, (3,))
    else:
        constant = as_constant(field, name)
        traced, found = Traced(constant, None), constant.shape
    check_shape(found, shape, name)
    return traced


def as_leaves(field: Field, name: str, shape: tuple[int, ...] | None) -> Field:
    """A field as a problem stores it: a pytree of arrays. A shape of None is not checked."""
    if callable(field):
        # A plain function is no valid leaf under jit, but one in a Partial is.
        is_leaf = jax.tree_util.all_leaves([field])
        return jax.tree_util.Partial(field) if is_leaf else field
    constant = as_constant(field, name)
    if shape is not None:
        check_shape(constant.shape, shape, name)
    return constant


def show_field(field: Field) -> str:
    """For a short ``repr``."""
    if callable(field):
        return f"<{getattr(getattr(field, 'func', field), '__name__', 'function')}>"
    if has_tracers(field) or not hasattr(field, "tolist"):
        return "<traced>"
    return str(field.tolist()) if field.size <= 3 else f"<{field.size} values>"
