"""This module defines type aliases for arrays."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Array, Float

AnyArray = np.ndarray | Array  # a NumPy array on the host, or a JAX array on a device
Scalar = Float[Array, ""]
Vector = Float[Array, " n"]
Map = Callable[[Vector], Vector]
