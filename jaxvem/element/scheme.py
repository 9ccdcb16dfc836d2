"""This module defines the choice of element, and the counts of DoFs that follow from it."""

import numbers
from dataclasses import dataclass

import numpy as np
from jaxtyping import Int

from jaxvem.polynomials.monomials import degrees, dimension
from jaxvem.tracing.pytrees import set_fields

_CHOICES = {"projection": ("dof", "h1"), "stabilisation": ("smooth", "d-recipe", "dofi-dofi")}


@dataclass(frozen=True)
class Scheme:
    """A scheme holds the arguments of ``Space`` that choose the element.

    In the shapes of arrays, ``n``, ``lower`` and ``lowest`` are the numbers of polynomials up to
    degree k, k - 1 and k - 2. A cell has two kinds of interior DoF: the cross moments against the
    fields x ∧ Pₖ₋₃ (the paper's D⁴), and the moments of the divergence (its D⁵).
    """

    degree: int = 2
    reduced: bool = True
    projection: str = "dof"
    stabilisation: str = "smooth"

    def __post_init__(self) -> None:
        """Check the degree and the two choices, and store the degree as a Python integer."""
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
        """Return the dimension of the polynomials on a cell up to degree k + ``offset``."""
        return dimension(self.degree + offset)

    @property
    def n_high(self) -> int:
        """Return the number of monomials p of degree exactly k or k + 1.

        Their boundary moments ∫ p v·n give the moments ∫ v·∇p, which complete Π⁰ₖ₋₂v to Π⁰ₖv.
        """
        return self.n_basis(1) - self.n_basis(-1)

    @property
    def has_stretch_terms(self) -> bool:
        """Tell whether the element has the terms for stretched cells, which the paper's lacks."""
        return self.stabilisation == "smooth"

    @property
    def weighted_fit(self) -> bool:
        """Tell whether a cell's least-squares fit weights the DoFs as the stabilisation does.

        Such a fit minimises the stabilisation energy, and does not couple a node of small weight to
        one of large weight. The paper's fit weights all DoFs equally.
        """
        return self.projection == "dof" and self.stabilisation == "smooth"

    @property
    def load_exactness(self) -> int:
        """Return the degree of exactness of the quadrature rules for forces and tractions."""
        return 2 * self.degree + 1

    @property
    def n_face_moments(self) -> int:
        """Return the number of moments on a face, which are those up to degree k - 2."""
        return dimension(self.degree - 2, 2)

    @property
    def face_mean_index(self) -> int:
        """Return the negative index of a face's mean among its nodes. It is the first moment."""
        return -self.n_face_moments

    @property
    def n_cross_moments(self) -> int:
        """Return the number of cross moments of a cell: all its moments, less the divergence's."""
        return 3 * self.n_basis(-2) - (self.n_basis(-1) - 1)

    @property
    def n_bubbles(self) -> int:
        """Return the most independent polynomials of degree k that vanish on a cell's boundary.

        A tetrahedron attains this bound. There, they are the product of its four barycentric
        coordinates with any polynomial of degree k - 4.
        """
        return self.n_basis(-4)

    @property
    def n_interior(self) -> int:
        """Return the number of velocity unknowns in the interior of a cell."""
        return self.n_cross_moments if self.reduced else 3 * self.n_basis(-2)

    @property
    def n_pressure(self) -> int:
        """Return the number of pressure unknowns of a cell."""
        return 1 if self.reduced else self.n_basis(-1)

    @property
    def interior_groups(self) -> Int[np.ndarray, " interior"]:
        """Label each interior DoF, so that moments of the same kind and degree share a label.

        A cross moment of degree d has the label -d, and a divergence moment has the label d.
        """
        order = np.arange(1, self.degree - 1)
        # There are d (d + 2) independent fields x ∧ q of degree exactly d.
        cross = np.repeat(-order, order * (order + 2))
        return np.r_[cross, degrees(self.degree - 1)[1:]]
