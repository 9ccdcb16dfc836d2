"""This module recognises the units of length that mesh files declare, and gives them in metres."""

import math

_UNITS = (  # the length, the name in messages, and the other spellings in files
    (1.0, "metres", "m metre meter meters"),
    (1e-2, "centimetres", "cm centimetre centimeter centimeters"),
    (1e-3, "millimetres", "mm millimetre millimeter millimeters"),
    (1e-6, "micrometres", "um μm micrometre micrometer micrometers micron microns"),
    (1e-9, "nanometres", "nm nanometre nanometer nanometers"),
    (1e3, "kilometres", "km kilometre kilometer kilometers"),
    (0.0254, "inches", "in inch"),
    (0.3048, "feet", "ft foot"),
)
_METRES = {word: size for size, name, words in _UNITS for word in (name, *words.split())}
# Files round their conversion factors, such as 39.3701 inches to the metre.
UNIT_TOLERANCE = 1e-5


def unit_length(word: str) -> float | None:
    """Return the length of the unit with this name or symbol, or None if it is unknown."""
    return _METRES.get(word.strip().casefold())


def same_unit(first: float, second: float) -> bool:
    """Tell whether two lengths are one unit, to within the rounding in files."""
    return math.isclose(first, second, rel_tol=UNIT_TOLERANCE)


def unit_name(metres: float) -> str:
    """Return the plural name of the unit of this length, such as "millimetres"."""
    names = (name for size, name, _ in _UNITS if same_unit(size, metres))
    return next(names, f"units of {metres:g} m")
