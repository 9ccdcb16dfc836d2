"""The choice of element, and the counts that follow from it."""

import numbers
from dataclasses import dataclass

import numpy as np
from jaxtyping import Int

from jaxvem.polynomials.monomials import degrees, dimension
from jaxvem.tracing.pytrees import set_fields

_CHOICES = {"projection": ("dof", "h1"), "stabilisation": ("smooth", "d-recipe", "dofi-dofi")}


@dataclass(frozen=True)
class Scheme:
    """The arguments of ``Space`` that choose the element.

    In the shapes of arrays, ``n``, ``lower`` and ``lowest`` count the polynomials of degree k,
    k - 1 and k - 2.
    """

    degree: int = 2
    reduced: bool = True
    projection: str = "dof"
    stabilisation: str = "smooth"

    def __post_init__(self) -> None:
        if not isinstance(self.degree, numbers.Integral) or self.degree < 2:
            raise ValueError(
                f"The degree must be an integer of at least 2, not {self.degree!r}: the "
                "divergence-free element does not exist below degree 2."
            )
        set_fields(self, degree=int(self.degree))
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in choices:
                known = " or ".join(map(repr, choices))
                raise ValueError(f"Unknown {name} {getattr(self, name)!r}. Use {known}.")

    def n_basis(self, offset: int = 0) -> int:
        """The dimension of the cell's polynomials of degree k + ``offset``."""
        return dimension(self.degree + offset)

    @property
    def n_high(self) -> int:
        """The monomials of degree k and k + 1."""
        return self.n_basis(1) - self.n_basis(-1)

    @property
    def follows_stretch(self) -> bool:
        """Whether the element has jaxvem's terms for stretched cells, which the paper's lacks."""
        return self.stabilisation == "smooth"

    @property
    def weighted_fit(self) -> bool:
        """Whether a cell's fit weighs the DoFs as the stabilisation does. The paper's does not.

        It then leaves the least to stabilise, and ties no soft node to a stiff one.
        """
        return self.projection == "dof" and self.stabilisation == "smooth"

    @property
    def load_exactness(self) -> int:
        """The degree of the quadrature rules for forces and tractions."""
        return 2 * self.degree + 1

    @property
    def n_face_moments(self) -> int:
        return dimension(self.degree - 2, 2)

    @property
    def face_mean(self) -> int:
        """The place of the mean among a face's nodes, from the end. It is the first moment."""
        return -self.n_face_moments

    @property
    def n_divergence_moments(self) -> int:
        """The paper's D⁵, per cell."""
        return self.n_basis(-1) - 1

    @property
    def n_cross_moments(self) -> int:
        """The paper's D⁴, per cell."""
        return 3 * self.n_basis(-2) - self.n_divergence_moments

    @property
    def n_bubbles(self) -> int:
        """The most polynomials that vanish on a cell's boundary, which a tetrahedron has."""
        return self.n_basis(-4)

    @property
    def n_interior(self) -> int:
        """Velocity unknowns inside a cell."""
        return self.n_cross_moments if self.reduced else 3 * self.n_basis(-2)

    @property
    def n_pressure(self) -> int:
        """Pressure unknowns of a cell."""
        return 1 if self.reduced else self.n_basis(-1)

    @property
    def interior_groups(self) -> Int[np.ndarray, " interior"]:
        """Labels for D⁴ and D⁵: moments of one kind and degree share theirs."""
        order = np.arange(1, self.degree - 1)
        cross = np.repeat(-order, order * (order + 2))
        return np.r_[cross, degrees(self.degree - 1)[1:]]
