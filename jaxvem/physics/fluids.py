"""This module defines generalised Newtonian fluids, whose viscosity depends on the shear rate.

The shear rate is γ = sqrt(2 ε:ε), where ε is the symmetric part of the velocity gradient.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jaxvem.arrays.types import AnyArray, Scalar
from jaxvem.physics.fields import as_number, as_pytree, show_field, trace
from jaxvem.tracing.pytrees import register_fields, set_fields

Number = Float[AnyArray, ""]


class Fluid:
    """This is the base class of the viscosity laws. A flow takes one as its ``viscosity``."""

    def __call__(self, rate: Number | float, x: Float[Array, "3"] | None = None) -> Number:
        """Evaluate the viscosity law.

        Args:
            rate: The shear rate γ.
            x: The point, which only ``ShearDependent`` uses. By default it is the origin.

        Returns:
            The dynamic viscosity.
        """
        raise NotImplementedError

    def as_pytree(self) -> Callable[[Scalar, Float[Array, "3"]], Any]:
        """Return the law in a form that a jitted kernel can take as an argument.

        By default that is the fluid itself, whose fields are its leaves. ``ShearDependent`` traces
        its function instead, so that the numbers in it become leaves.

        Returns:
            A function of the shear rate and the point, which is a pytree of all the numbers in it.
        """
        return self

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(show_field, vars(self).values()))})"


@register_fields()
@dataclass(frozen=True, eq=False, repr=False)
class PowerLaw(Fluid):
    """Define a power-law fluid, whose viscosity is consistency · γ^(index - 1).

    Here γ = sqrt(2 ε:ε) is the shear rate. ``fluid(rate)`` evaluates the viscosity.

    Args:
        consistency: The viscosity at a shear rate of 1, which must be positive.
        index: The flow index, which must be positive. Below 1, the fluid is shear-thinning.
    """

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
    """Define a Carreau-Yasuda fluid.

    At the shear rate γ = sqrt(2 ε:ε), its viscosity ``fluid(rate)`` is

        infinite + (zero - infinite) (1 + (time γ)^a)^((index - 1) / a).

    Args:
        zero: The viscosity at zero shear rate, which must be positive.
        infinite: The viscosity that a shear-thinning fluid tends to, which must not be negative. If
            the index is above 1, it must not exceed ``zero``.
        time: The relaxation time, which must not be negative.
        index: The power-law index, which must be positive. Below 1, the fluid is shear-thinning.
        a: Yasuda's transition exponent, which must be positive. The default gives Carreau's law.
    """

    zero: Number
    infinite: Number
    time: Number
    index: Number
    a: Number = 2.0  # type: ignore[assignment]

    def __post_init__(self) -> None:
        for name, value in vars(self).copy().items():
            rule = "zero or positive" if name in ("infinite", "time") else "positive"
            set_fields(self, **{name: as_number(value, f"A Carreau fluid's {name}", rule)})
        # With an index above 1 and zero < infinite, the viscosity would become negative.
        valid = 1.0 * ((self.index <= 1) | (self.zero >= self.infinite))
        as_number(valid, "With an index above 1, a Carreau fluid's zero - infinite", "positive")

    def __call__(self, rate: Number | float, x: Float[Array, "3"] | None = None) -> Number:
        factor = jnp.power(1 + jnp.power(self.time * rate, self.a), (self.index - 1) / self.a)
        return self.infinite + (self.zero - self.infinite) * factor


@register_fields()
@dataclass(frozen=True, eq=False, repr=False)
class ShearDependent(Fluid):
    """Define a fluid by any viscosity law. ``fluid(rate, x)`` evaluates it.

    Args:
        function: The viscosity ``function(rate, x)`` at one shear rate and one point, written with
            ``jax.numpy``. The solver never calls it with a rate of zero.

    Example:
        cross = ShearDependent(lambda rate, x: 0.01 + 1 / (1 + rate**0.7))
    """

    function: Callable[[Scalar, Float[Array, "3"]], ArrayLike]

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(f"ShearDependent needs a function f(rate, x), not {self.function!r}.")
        set_fields(self, function=as_pytree(self.function, "The viscosity", ()))

    def __call__(self, rate: Number | float, x: Float[Array, "3"] | None = None) -> Number:
        return jnp.asarray(self.function(jnp.asarray(rate), jnp.zeros(3) if x is None else x))

    def as_pytree(self) -> Callable[[Scalar, Float[Array, "3"]], Any]:
        """Trace the user's function into a pytree, and check that it returns one number."""
        traced, shape = trace(self.function, "The viscosity f(rate, x)", (), (3,))
        if shape:
            raise ValueError(f"The viscosity f(rate, x) must be one number, not of shape {shape}.")
        return traced
