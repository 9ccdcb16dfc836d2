"""This module reads typed values from TOML tables, with errors that name the file and the key."""

import json
import re
import tomllib
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxvem.cases.formula import COORDINATES, FLOW_VARIABLES, names_in, parse_formula
from jaxvem.errors import suggestion
from jaxvem.files.source import decode_text
from jaxvem.physics.fields import Field
from jaxvem.terms.pointwise import PointState

MAX_FILE_SIZE = 2**20  # bytes
# The parser's memory grows as the square of a dotted key's length. No key of ours has five parts.
MAX_KEY_PARTS = 32
_STRING_OR_COMMENT = re.compile(
    r"""(?s)\"{3}(?:\\.|[^\\])*?\"{3}|'{3}.*?'{3}|"(?:\\.|[^"\\\n])*+"|'[^'\n]*+'|#[^\n]*+"""
)
_REQUIRED: Any = object()


class CaseError(ValueError):
    """This error reports an invalid case file."""


def dotted_key(keys: tuple[str, ...]) -> str:
    """Return nested keys as one dotted key of TOML."""
    return ".".join(
        key if re.fullmatch(r"[\w-]+", key) else json.dumps(key, ensure_ascii=False) for key in keys
    )


def _check_key_lengths(text: str) -> None:
    """Check that no dotted key in the TOML text has too many parts."""
    # Once strings and comments are removed, only a key can contain several dots.
    bare = _STRING_OR_COMMENT.sub("", text)
    if (dots := max(run.count(".") for run in re.split(r"[\n,=]", bare))) >= MAX_KEY_PARTS:
        raise ValueError(f"A dotted key has {dots + 1:,} parts; the limit is {MAX_KEY_PARTS}.")


@dataclass(frozen=True)
class Table:
    """A table wraps one TOML table, and knows its position in the file for error messages.

    Each getter validates the value under ``key``. If the key is absent, the getter returns
    ``default``, or raises a ``CaseError`` if there is no default.
    """

    values: dict[str, Any]
    file: Path
    keys: tuple[str, ...] = ()  # the keys that lead to this table from the root
    time: Any = None  # the value of t in its formulas, which may be traced; None if steady

    @classmethod
    def read(cls, path: Path) -> "Table":
        """Parse a TOML file, and return its root table."""
        try:
            with path.open("rb") as file:
                data = file.read(MAX_FILE_SIZE + 1)
            if len(data) > MAX_FILE_SIZE:
                raise ValueError("A case file is at most 1 MiB. Is this the mesh?")
            _check_key_lengths(text := decode_text(data))
            values = tomllib.loads(text)
        except OSError as error:
            raise CaseError(f"{path}: {error.strerror}.") from None
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise CaseError(
                f"{path}: This is not valid TOML: {error}. Text needs straight quotes, numbers a "
                "decimal point, and paths forward slashes."
            ) from None
        except UnicodeDecodeError as error:
            line = error.object.count(b"\n", 0, error.start) + 1
            raise CaseError(f"{path}: line {line}: {error}. Save the file as UTF-8.") from None
        except ValueError as error:
            raise CaseError(f"{path}: {error}") from None
        if not values:
            raise CaseError(f"{path}: The case file is empty. `jaxvem example` writes one.")
        return cls(values, path)

    def error(self, key: str | None, message: str) -> CaseError:
        """Return an error of the form "file: dotted.key: message". None stands for this table."""
        keys = self.keys if key is None else (*self.keys, key)
        return CaseError(": ".join(filter(None, [str(self.file), dotted_key(keys), message])))

    @contextmanager
    def error_context(self, key: str | None = None) -> Iterator[None]:
        """Re-raise input errors from the block as a ``CaseError`` that names the file and key."""
        try:
            yield
        except CaseError:
            raise
        except (ValueError, TypeError, OverflowError, OSError) as error:
            raise self.error(key, str(error)) from None

    def check_keys(self, *known: str) -> "Table":
        """Raise an error for any key that is not ``known``, and otherwise return this table."""
        for key in self.values:
            if key not in known:
                hint = suggestion(key, known)
                raise self.error(key, f"Unknown key.{hint} The keys here are {', '.join(known)}.")
        return self

    def get(self, key: str, kind: Any, expected: str, default: Any = _REQUIRED) -> Any:
        """Return a value of the type ``kind``, which ``expected`` describes in error messages.

        A boolean is never accepted, although Python counts it as an integer.
        """
        if key not in self.values:
            if default is _REQUIRED:
                raise self.error(key, f"This key is missing. Give {expected}.")
            return default
        value = self.values[key]
        if not isinstance(value, kind) or isinstance(value, bool):
            raise self.error(key, f"This must be {expected}, not {value!r:.80}.")
        return value

    def table(self, key: str, required: bool = False) -> "Table":
        """Return a subtable. One that is absent and not ``required`` is empty."""
        expected = f"a table, as in [{'.'.join((*self.keys, key))}]"
        values = self.get(key, dict, expected, _REQUIRED if required else {})
        return Table(values, self.file, (*self.keys, key), self.time)

    def at(self, time: Any) -> "Table":
        """Return a copy whose formulas are evaluated at ``t = time``."""
        return replace(self, time=time)

    def choice(self, key: str, choices: Collection[str], default: Any = _REQUIRED) -> Any:
        """Return a string that is one of ``choices``."""
        expected = f"one of {', '.join(map(json.dumps, choices))}"
        value = self.get(key, str, expected, default)
        if key in self.values and value not in choices:
            hint = suggestion(value, choices)
            raise self.error(key, f"{value!r} is unknown.{hint} Give {expected}.")
        return value

    def integer(self, key: str, low: int, high: int, default: Any = _REQUIRED) -> Any:
        """Return an integer from ``low`` to ``high``, inclusive."""
        expected = f"an integer from {low} to {high:,}"
        value = self.get(key, int, expected, default)
        if key in self.values and not low <= value <= high:
            raise self.error(key, f"This must be {expected}, not {value}.")
        return value

    def number(self, key: str, default: Any = _REQUIRED) -> Any:
        """Return a finite number as a float."""
        value = self.get(key, int | float, "a number", default)
        return self._finite(key, value) if key in self.values else value

    def point(self, key: str) -> list[float]:
        """Return a list of three finite numbers."""
        return [self._finite(key, value) for value in self._triple(key, "three numbers")]

    def path(self, key: str) -> Any:
        """Return a path, taken relative to the case file's folder, or None if it is absent."""
        name = self.get(key, str, "a path in quotes", None)
        if name is None:
            return None
        if not name or re.search("[\x00-\x1f]", name):
            raise self.error(key, f"{name!r} is not a path. Write it with forward slashes.")
        return self.file.parent / name

    def scalar(self, key: str, default: Any = _REQUIRED) -> Field:
        """Return a scalar field: a number, or a function of position if a formula is given."""
        value = self.get(key, int | float | str, "a number or a formula in quotes", default)
        return self._scalar_field(key, value) if key in self.values else value

    def uniform(self, key: str, default: Any = _REQUIRED) -> Any:
        """Return a number that is uniform in space. A formula is evaluated at the table's time."""
        value = self.get(key, int | float | str, "a number or a formula in quotes", default)
        return self._uniform_value(key, value) if key in self.values else value

    def uniform_vector(self, key: str) -> Field:
        """Return three numbers that are uniform in space, each read as ``uniform`` reads one."""
        values = self._triple(key, "three numbers or formulas")
        return [self._uniform_value(key, value) for value in values]

    def shear_law(self, key: str) -> Callable[..., Any]:
        """Return a formula as a function of the shear rate and the position."""
        text = self.get(key, str, "a formula of rate, in quotes")
        formula = self._formula(key, text, ("rate", *COORDINATES))
        return lambda rate, x: formula((rate, *x))

    def vector(self, key: str) -> Field:
        """Return a vector field: three numbers, or a function of position if any is a formula."""
        values = self._triple(key, "three numbers or formulas")
        terms = [self._scalar_field(key, value) for value in values]
        if not any(map(callable, terms)):
            return terms
        return lambda x: jnp.array([term(x) if callable(term) else term for term in terms])

    def flow_function(self, key: str, shape: tuple[int, ...]) -> Callable[[PointState], Any]:
        """Return a vector or matrix of formulas as a function of the flow at a point."""
        expected = "a list of " + "three lists of " * (len(shape) - 1) + "three numbers or formulas"
        values = self.get(key, list, expected)
        if (array := np.array(values, dtype=object)).shape != shape:
            raise self.error(key, f"This must be {expected}, not {values!r:.80}.")
        entries = [self._flow_entry(key, value) for value in array.flat]
        return lambda at: jnp.array([entry(at) for entry in entries]).reshape(shape)

    def _flow_entry(self, key: str, value: Any) -> Callable[[PointState], Any]:
        """Convert a number or a formula to a function of the flow at a point.

        It computes only the variables that the formula uses, so a linear formula traces to a
        linear program.
        """
        if not isinstance(value, str):
            number = self._finite(key, value)
            return lambda at: number
        formula, used = self._formula(key, value, (*COORDINATES, *FLOW_VARIABLES)), names_in(value)
        return lambda at: formula(
            [*at.x, *(get(at) if name in used else None for name, get in FLOW_VARIABLES.items())]
        )

    def _uniform_value(self, key: str, value: Any) -> Any:
        """Convert a number to a float, or evaluate a formula at the table's time."""
        if isinstance(value, str):
            return self._formula(key, value, ())(())
        return self._finite(key, value)

    def _triple(self, key: str, expected: str) -> list[Any]:
        """Return a list of exactly three items, which ``expected`` describes in errors."""
        values = self.get(key, list, f"a list of {expected}")
        if len(values) != 3:
            raise self.error(key, f"This must be a list of {expected}, but has {len(values)}.")
        return values

    def _scalar_field(self, key: str, value: Any) -> Field:
        """Convert a number to a float, or a formula to a function of position."""
        if isinstance(value, str):
            return self._formula(key, value, COORDINATES)
        return self._finite(key, value)

    def _formula(self, key: str, text: str, variables: tuple[str, ...]) -> Callable[..., Any]:
        """Return a formula as a function of ``variables``, with ``t`` bound to the table's time.

        A formula that does not mention ``t`` never reads it, so a traced time leaves its value
        concrete.
        """
        with self.error_context(key):
            formula = parse_formula(text, variables if self.time is None else (*variables, "t"))
        return lambda values: formula((*values, self.time))

    def _finite(self, key: str, value: Any) -> float:
        """Convert a value under ``key`` to a float, or raise an error if it is no finite number."""
        if type(value) not in (int, float) or not abs(value) < 1e308:  # NaN fails the comparison
            raise self.error(key, f"{value!r:.80} is not a finite number.")
        return float(value)
