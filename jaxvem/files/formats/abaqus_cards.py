"""This module parses the syntax of Abaqus input: keyword lines with options, followed by data."""

import re
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jaxvem.arrays.ragged import Indices, concat_indices, sorted_unique
from jaxvem.errors import MeshError
from jaxvem.files.source import FORTRAN_EXPONENTS, integers, parse_numbers, to_lf

# These add or move nodes and elements, so skipping one would give another mesh.
_UNSUPPORTED = (b"INCLUDE", b"NGEN", b"NFILL", b"NCOPY", b"NMAP", b"ELGEN", b"ELCOPY")
# All sets together may expand to one label for each byte of the file, plus this many.
MAX_EXTRA_LABELS = 10_000_000
_FLAGS = (b"GENERATE", b"INTERNAL", b"UNSORTED")


class Card(NamedTuple):
    """A card is a keyword with its options and data. Keywords and option names are upper case."""

    keyword: bytes
    options: dict[bytes, bytes]
    body: bytes
    line: int  # the number of the last keyword line

    def error(self, message: str) -> MeshError:
        """Return an error whose message starts with the card's line number and keyword."""
        return MeshError(f"line {self.line}: *{self.keyword.decode('ascii', 'replace')} {message}")

    def numbers(self) -> np.ndarray:
        """Parse all the numbers of the data lines into a flat array."""
        text = self.body.replace(b",", b" ").translate(FORTRAN_EXPONENTS)
        return parse_numbers(text, self.line + 1)

    def table(self, width: int) -> np.ndarray:
        """Parse the data as rows of ``width`` numbers, regardless of where the lines break."""
        numbers = self.numbers()
        if len(numbers) % width:
            raise self.error(f"is truncated or damaged: each entry needs {width} numbers.")
        return numbers.reshape(-1, width)

    @property
    def first_line_length(self) -> int:
        """Return the number of entries on the first data line."""
        return len(self.body.strip().partition(b"\n")[0].replace(b",", b" ").split())


class Sets:
    """This class holds the node sets or the element sets of a file, by case-insensitive name."""

    def __init__(self, file_size: int) -> None:
        self.members: dict[bytes, list[Indices]] = {}
        self.spellings: dict[bytes, bytes] = {}
        self.budget = file_size + MAX_EXTRA_LABELS

    def add(self, name: bytes, labels: Indices) -> None:
        """Add labels to the named set, and remember how its name was first spelt."""
        self.members.setdefault(name.upper(), []).append(labels)
        self.spellings.setdefault(name.upper(), name)

    def key(self, word: bytes, card: Card) -> bytes:
        """Resolve a word to a label or an upper-case set name, without any instance prefix."""
        word = word.strip().strip(b'"').upper()
        for key in (word, word.partition(b".")[2]):
            if key.isdigit() or key in self.members:
                return key
        raise card.error(f"refers to the unknown set {word.decode('utf-8', 'replace')!r}.")

    def labels(self, words: Iterable[bytes], card: Card) -> Indices:
        """Return the distinct labels that the words refer to, each word being a label or a set."""
        keys = dict.fromkeys(self.key(word, card) for word in words)
        single = np.array([int(key) for key in keys if key.isdigit()], dtype=np.int64)
        sets = [part for key in keys if not key.isdigit() for part in self.members[key]]
        self._spend(sum(map(len, sets)), card)
        return sorted_unique(concat_indices([single, *sets]))

    def card_labels(self, card: Card) -> Indices:
        """Return the labels that an *NSET or *ELSET card lists or generates."""
        if b"GENERATE" not in card.options:
            return self.labels(filter(bytes.strip, re.split(rb"[,\n]", card.body)), card)
        parts = []
        for line in filter(bytes.strip, card.body.splitlines()):
            numbers = integers(card._replace(body=line).numbers(), "set").tolist()
            if len(numbers) not in (2, 3) or min(numbers) < 1:
                raise card.error("needs a first label, a last label and a positive step.")
            first, last, step = [*numbers, 1][:3]
            self._spend(len(range(first, last + 1, step)), card)
            parts.append(np.arange(first, last + 1, step))
        return concat_indices(parts)

    def _spend(self, count: int, card: Card) -> None:
        """Count labels against the budget that stops a small file from filling the memory."""
        if count > self.budget:
            raise card.error(
                f"has {count:,} members, far more than the file defines. List only those that "
                "exist."
            )
        self.budget -= count


def read_cards(data: bytes) -> Iterator[Card]:
    """Yield the cards of a file, and reject those that would generate or transform the mesh."""
    data = re.sub(rb"(?m)^[ \t]*+\*\*[^\n]*", b"", to_lf(data))
    head, *chunks = re.split(rb"(?m)^[ \t]*\*", data)
    line, instances, in_assembly = head.count(b"\n") + 1, 0, False
    for chunk in chunks:
        card = _parse_card(chunk, line)
        line += chunk.count(b"\n")
        instances += card.keyword == b"INSTANCE"
        transforms = card.keyword in (b"INSTANCE", b"SYSTEM") and card.body.strip()
        is_mesh_data = card.keyword in (b"NODE", b"ELEMENT")
        indirect = is_mesh_data and {b"INPUT", b"SYSTEM"} & set(card.options)
        if card.keyword in _UNSUPPORTED or transforms or indirect or instances > 1:
            raise card.error(
                "adds or moves part of the mesh, which is not supported. Export one flat input "
                "file, without parts and assemblies."
            )
        if card.keyword in (b"ENDINSTANCE", b"ENDASSEMBLY"):
            in_assembly = card.keyword == b"ENDINSTANCE"
        # The assembly's own nodes are reference points, whose labels clash with the part's.
        is_assembly_card = in_assembly and b"INSTANCE" not in card.options
        if not (is_assembly_card and card.keyword in (b"NODE", b"NSET", b"ELEMENT")):
            yield card


def _parse_card(chunk: bytes, line: int) -> Card:
    """Parse a card from the text after its asterisk, which starts on the given line."""
    lines = chunk.split(b"\n")
    count = 1
    # A keyword line that ends with a comma continues on the next line, unless that holds data.
    for previous, following in pairwise(lines):
        if not (previous.rstrip().endswith(b",") and _has_options(following)):
            break
        count += 1
    keyword, *words = b"".join(lines[:count]).split(b",")
    pairs = (word.partition(b"=") for word in words)
    options = {key.strip().upper(): value.strip().strip(b'"') for key, _, value in pairs}
    body = b"\n".join(lines[count:])
    return Card(b"".join(keyword.upper().split()), options, body, line + count - 1)


def _has_options(line: bytes) -> bool:
    """Tell whether a line holds keyword options and not data."""
    return b"=" in line or line.split(b",")[0].strip().upper() in _FLAGS
