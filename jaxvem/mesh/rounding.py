"""How far the coordinates in a file may be from the true ones."""

import numpy as np
from jaxtyping import Float

# Shorter numbers, such as 0.25, are exact rather than rounded to two digits.
FEWEST_DIGITS = 6
MOST_DIGITS = 14


def rounding_errors(
    points: Float[np.ndarray, "points 3"], single_precision: bool
) -> Float[np.ndarray, "points 3"]:
    """Half a unit in the last place of each coordinate, as the values themselves show it.

    They may have been stored in single precision, or printed with a fixed number of significant
    digits or of decimals.
    """
    errors = np.zeros_like(points)
    sizes = abs(points)
    if not sizes.any():
        return errors
    with np.errstate(over="ignore"):
        if single_precision or (points.astype(np.float32) == points).all():
            errors = sizes * 2.0**-24
    decades = 10.0 ** np.floor(np.log10(np.maximum(sizes, 1e-200)))
    for leading in (decades, decades.max()):
        for digits in range(FEWEST_DIGITS, MOST_DIGITS + 1):
            unit = leading * 10.0 ** (1 - digits)
            steps = sizes / unit
            if (abs(steps - np.rint(steps)) <= 1e-15 * steps).all():
                errors = np.maximum(errors, unit / 2)
                break
    return errors
