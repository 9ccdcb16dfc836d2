"""This module estimates how far the coordinates in a file may be from the true ones."""

import numpy as np

from jaxvem.mesh.geometry import HostPoints

# The range of printed digits to try. A shorter number, such as 0.25, is not taken to be rounded to
# its two digits.
MIN_DIGITS = 6
MAX_DIGITS = 14


def rounding_errors(points: HostPoints, single_precision: bool) -> HostPoints:
    """Return half a unit in the last place of each coordinate, as inferred from the values.

    The values may have been stored in single precision, which ``single_precision`` asserts, or
    printed with a fixed number of significant digits or of decimals. Otherwise the errors are zero.

    They limit how far a point may be moved to make its faces planar.
    """
    errors = np.zeros_like(points)
    sizes = abs(points)
    if not sizes.any():
        return errors
    with np.errstate(over="ignore"):
        if single_precision or (points.astype(np.float32) == points).all():
            # Single precision has a significand of 24 bits.
            errors = sizes * 2.0**-24
    decades = 10.0 ** np.floor(np.log10(np.maximum(sizes, 1e-200)))
    for leading in (decades, decades.max()):  # fixed significant digits, then fixed decimals
        for digits in range(MIN_DIGITS, MAX_DIGITS + 1):
            unit = leading * 10.0 ** (1 - digits)
            steps = sizes / unit
            # The values fit these digits if all are whole multiples of the unit, to round-off.
            if (abs(steps - np.rint(steps)) <= 1e-15 * steps).all():
                errors = np.maximum(errors, unit / 2)
                break
    return errors
