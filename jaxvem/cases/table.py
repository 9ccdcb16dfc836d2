"""Typed reading of a TOML table, with errors that name the file and the key."""

import json
import math
import re
import tomllib
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import jax.numpy as jnp

from jaxvem.cases.formula import COORDINATES, parse_formula
from jaxvem.files.source import decode_text
from jaxvem.physics.fields import Field
from jaxvem.runtime.errors import suggestion

LARGEST_FILE = 2**20
# The parser's memory grows as the square of a dotted key's length. No key of ours has five parts.
MOST_KEY_PARTS = 32
_TEXT = re.compile(
    r"""(?s)\"{3}(?:\\.|[^\\])*?\"{3}|'{3}.*?'{3}|"(?:\\.|[^"\\\n])*+"|'[^'\n]*+'|#[^\n]*+"""
)
_REQUIRED: Any = object()


class CaseError(ValueError):
    """A case file cannot be used."""


def dotted(keys: tuple[str, ...]) -> str:
    """Return nested keys as one dotted key of TOML."""
    return ".".join(
        key if re.fullmatch(r"[\w-]+", key) else json.dumps(key, ensure_ascii=False) for key in keys
    )


def _with_short_keys(text: str) -> str:
    bare = _TEXT.sub("", text)  # without strings and comments, only keys have several dots
    if (most := max(run.count(".") for run in re.split(r"[\n,=]", bare))) >= MOST_KEY_PARTS:
        raise ValueError(f"A dotted key has {most + 1:,} parts; the limit is {MOST_KEY_PARTS}.")
    return text


@dataclass(frozen=True)
class Table:
    values: dict[str, Any]
    file: Path
    keys: tuple[str, ...] = ()
    time: Any = None  # the value of t in its formulas, which may be traced; None if there is no t

    @classmethod
    def read(cls, path: Path) -> "Table":
        try:
            with path.open("rb") as file:
                data = file.read(LARGEST_FILE + 1)
            if len(data) > LARGEST_FILE:
                raise ValueError("A case file is at most 1 MiB. Is this the mesh?")
            values = tomllib.loads(_with_short_keys(decode_text(data)))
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
        keys = self.keys if key is None else (*self.keys, key)
        return CaseError(": ".join(filter(None, [str(self.file), dotted(keys), message])))

    @contextmanager
    def blame(self, key: str | None = None) -> Iterator[None]:
        """Put the place before the message of an error in this block."""
        try:
            yield
        except CaseError:
            raise
        except (ValueError, TypeError, OverflowError, OSError) as error:
            raise self.error(key, str(error)) from None

    def only(self, *known: str) -> "Table":
        for key in self.values:
            if key not in known:
                hint = suggestion(key, known)
                raise self.error(key, f"Unknown key.{hint} The keys here are {', '.join(known)}.")
        return self

    def get(self, key: str, kind: Any, wanted: str, default: Any = _REQUIRED) -> Any:
        if key not in self.values:
            if default is _REQUIRED:
                raise self.error(key, f"This key is missing. Give {wanted}.")
            return default
        value = self.values[key]
        if not isinstance(value, kind) or isinstance(value, bool):
            raise self.error(key, f"This must be {wanted}, not {value!r:.80}.")
        return value

    def table(self, key: str, required: bool = False) -> "Table":
        wanted = f"a table, as in [{'.'.join((*self.keys, key))}]"
        values = self.get(key, dict, wanted, _REQUIRED if required else {})
        return Table(values, self.file, (*self.keys, key), self.time)

    def at(self, time: Any) -> "Table":
        return replace(self, time=time)

    def choice(self, key: str, choices: Collection[str], default: Any = _REQUIRED) -> Any:
        wanted = f"one of {', '.join(map(json.dumps, choices))}"
        value = self.get(key, str, wanted, default)
        if key in self.values and value not in choices:
            raise self.error(
                key, f"{value!r} is unknown.{suggestion(value, choices)} Give {wanted}."
            )
        return value

    def integer(self, key: str, least: int, most: int, default: Any = _REQUIRED) -> Any:
        wanted = f"an integer from {least} to {most:,}"
        value = self.get(key, int, wanted, default)
        if key in self.values and not least <= value <= most:
            raise self.error(key, f"This must be {wanted}, not {value}.")
        return value

    def number(self, key: str, default: Any = _REQUIRED) -> Any:
        value = self.get(key, int | float, "a number", default)
        return self._finite(key, value) if key in self.values else value

    def point(self, key: str) -> list[float]:
        return [self._finite(key, value) for value in self._triple(key, "three numbers")]

    def path(self, key: str, default: Any = None) -> Any:
        """Relative to the case file."""
        name = self.get(key, str, "a path in quotes", default)
        if name is None:
            return None
        if not name or re.search("[\x00-\x1f]", name):
            raise self.error(key, f"{name!r} is not a path. Write it with forward slashes.")
        return self.file.parent / name

    def scalar(self, key: str, default: Any = _REQUIRED) -> Field:
        value = self.get(key, int | float | str, "a number or a formula in quotes", default)
        return self._term(key, value) if key in self.values else value

    def of_time(self, key: str, default: Any = _REQUIRED) -> Any:
        """A number, or a formula without the coordinates."""
        value = self.get(key, int | float | str, "a number or a formula in quotes", default)
        if isinstance(value, str):
            return self._formula(key, value, ())(())
        return self._finite(key, value) if key in self.values else value

    def of_rate(self, key: str) -> Callable[..., Any]:
        """A function of the shear rate and the point."""
        text = self.get(key, str, "a formula of rate, in quotes")
        formula = self._formula(key, text, ("rate", *COORDINATES))
        return lambda rate, x: formula((rate, *x))

    def vector(self, key: str) -> Field:
        terms = [self._term(key, value) for value in self._triple(key, "three numbers or formulas")]
        if not any(map(callable, terms)):
            return terms
        return lambda x: jnp.array([term(x) if callable(term) else term for term in terms])

    def _triple(self, key: str, wanted: str) -> list[Any]:
        values = self.get(key, list, f"a list of {wanted}")
        if len(values) != 3:
            raise self.error(key, f"This must be a list of {wanted}, but has {len(values)}.")
        return values

    def _term(self, key: str, value: Any) -> Field:
        return (
            self._formula(key, value, COORDINATES)
            if isinstance(value, str)
            else self._finite(key, value)
        )

    def _formula(self, key: str, text: str, variables: tuple[str, ...]) -> Callable[..., Any]:
        """Where it does not use the time, it does not depend on it even when traced."""
        with self.blame(key):
            formula = parse_formula(text, variables if self.time is None else (*variables, "t"))
        return lambda values: formula((*values, self.time))

    def _finite(self, key: str, value: Any) -> float:
        if type(value) not in (int, float) or not abs(value) < 1e308 or math.isnan(value):
            raise self.error(key, f"{value!r:.80} is not a finite number.")
        return float(value)
