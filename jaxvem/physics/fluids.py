"""Viscosities that depend on the shear rate γ = sqrt(2 ε:ε)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jaxvem.arrays.types import AnyArray, Scalar
from jaxvem.physics.fields import as_leaves, as_number, show_field, trace
from jaxvem.tracing.pytrees import register_fields, set_fields

Number = Float[AnyArray, ""]


class Fluid:
    """``fluid(rate, x)`` is its viscosity at that shear rate and point."""

    def __call__(self, rate: Number | float, x: Float[Array, "3"] | None = None) -> Number:
        raise NotImplementedError

    def as_pytree(self) -> Callable[[Scalar, Float[Array, "3"]], Any]:
        """With all that it closes over among its leaves, so that a jitted kernel can take it."""
        return self

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(show_field, vars(self).values()))})"


@register_fields()
@dataclass(frozen=True, eq=False, repr=False)
class PowerLaw(Fluid):
    """``consistency`` γ^(index - 1). It thins with shear if the index is below 1."""

    consistency: Number
    index: Number

    def __post_init__(self) -> None:
        for name, value in vars(self).copy().items():
            set_fields(self, **{name: as_number(value, f"A PowerLaw's {name}", "positive")})

    def __call__(self, rate: Number | float, x: Float[Array, "3"] | None = None) -> Number:
        return self.consistency * jnp.power(rate, self.index - 1)


@register_fields()
@dataclass(frozen=True, eq=False, repr=False)
class Carreau(Fluid):
    """infinite + (zero - infinite) (1 + (time γ)^a)^((index - 1) / a), after Carreau and Yasuda."""

    zero: Number
    infinite: Number
    time: Number
    index: Number
    a: Number = 2.0  # type: ignore[assignment]

    def __post_init__(self) -> None:
        for name, value in vars(self).copy().items():
            rule = "zero or positive" if name in ("infinite", "time") else "positive"
            set_fields(self, **{name: as_number(value, f"A Carreau fluid's {name}", rule)})
        # Thickening towards a lower viscosity would pass through zero.
        sound = 1.0 * ((self.index <= 1) | (self.zero >= self.infinite))
        as_number(sound, "With an index above 1, a Carreau fluid's zero - infinite", "positive")

    def __call__(self, rate: Number | float, x: Float[Array, "3"] | None = None) -> Number:
        factor = jnp.power(1 + jnp.power(self.time * rate, self.a), (self.index - 1) / self.a)
        return self.infinite + (self.zero - self.infinite) * factor


@register_fields()
@dataclass(frozen=True, eq=False, repr=False)
class ShearDependent(Fluid):
    """Any viscosity ``function(rate, x)``, written with ``jax.numpy``. The rate is never zero."""

    function: Callable[[Scalar, Float[Array, "3"]], ArrayLike]

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(f"ShearDependent needs a function f(rate, x), not {self.function!r}.")
        set_fields(self, function=as_leaves(self.function, "The viscosity", ()))

    def __call__(self, rate: Number | float, x: Float[Array, "3"] | None = None) -> Number:
        return jnp.asarray(self.function(jnp.asarray(rate), jnp.zeros(3) if x is None else x))

    def as_pytree(self) -> Callable[[Scalar, Float[Array, "3"]], Any]:
        traced, shape = trace(self.function, "The viscosity f(rate, x)", (), (3,))
        if shape:
            raise ValueError(f"The viscosity f(rate, x) must be one number, not of shape {shape}.")
        return traced
