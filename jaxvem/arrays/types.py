"""Type aliases for arrays."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Array, Float

AnyArray = np.ndarray | Array  # on the host or on a device
Scalar = Float[Array, ""]
Vector = Float[Array, " n"]
Map = Callable[[Vector], Vector]
