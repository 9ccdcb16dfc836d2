"""The syntax of Abaqus input: keyword lines with options, each followed by lines of data."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxvem.arrays.ragged import Indices, distinct, joined
from jaxvem.files.source import FORTRAN_EXPONENTS, integers, parse_numbers, unix_lines
from jaxvem.runtime.errors import MeshError

# These add or move nodes and elements, so skipping one would give another mesh.
_UNSUPPORTED = (b"INCLUDE", b"NGEN", b"NFILL", b"NCOPY", b"NMAP", b"ELGEN", b"ELCOPY")
# Generated sets may span this many more labels, in all, than the file has bytes.
MOST_SPARE_LABELS = 10_000_000
_FLAGS = (b"GENERATE", b"INTERNAL", b"UNSORTED")


class Card(NamedTuple):
    keyword: bytes
    options: dict[bytes, bytes]
    body: bytes
    line: int

    def error(self, message: str) -> MeshError:
        return MeshError(f"line {self.line}: *{self.keyword.decode('ascii', 'replace')} {message}")

    def numbers(self) -> np.ndarray:
        text = self.body.replace(b",", b" ").translate(FORTRAN_EXPONENTS)
        return parse_numbers(text, self.line + 1)

    def table(self, width: int) -> np.ndarray:
        numbers = self.numbers()
        if len(numbers) % width:
            raise self.error(f"is truncated or damaged: each entry needs {width} numbers.")
        return numbers.reshape(-1, width)

    @property
    def first_line_length(self) -> int:
        return len(self.body.strip().partition(b"\n")[0].replace(b",", b" ").split())


class Sets:
    """Sets of labels by name, in which letter case does not count."""

    def __init__(self, file_size: int) -> None:
        self.members: dict[bytes, list[Indices]] = {}
        self.spellings: dict[bytes, bytes] = {}
        self.room = file_size + MOST_SPARE_LABELS

    def add(self, name: bytes, labels: Indices) -> None:
        self.members.setdefault(name.upper(), []).append(labels)
        self.spellings.setdefault(name.upper(), name)

    def key(self, word: bytes, card: Card) -> bytes:
        """A label or the name of a set, which may come after the name of the instance."""
        word = word.strip().strip(b'"').upper()
        for key in (word, word.partition(b".")[2]):
            if key.isdigit() or key in self.members:
                return key
        raise card.error(f"refers to the unknown set {word.decode('utf-8', 'replace')!r}.")

    def labels(self, words: Iterable[bytes], card: Card) -> Indices:
        keys = dict.fromkeys(self.key(word, card) for word in words)
        single = np.array([int(key) for key in keys if key.isdigit()], dtype=np.int64)
        sets = [part for key in keys if not key.isdigit() for part in self.members[key]]
        self._spend(sum(map(len, sets)), card)
        return distinct(joined([single, *sets]))

    def listed(self, card: Card) -> Indices:
        """The members that a card of *NSET or *ELSET gives."""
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
        return joined(parts)

    def _spend(self, count: int, card: Card) -> None:
        if count > self.room:
            raise card.error(
                f"has {count:,} members, far more than the file defines. List only those that "
                "exist."
            )
        self.room -= count


def read_cards(data: bytes) -> Iterator[Card]:
    data = re.sub(rb"(?m)^[ \t]*+\*\*[^\n]*", b"", unix_lines(data))
    head, *chunks = re.split(rb"(?m)^[ \t]*\*", data)
    line, instances, in_assembly = head.count(b"\n") + 1, 0, False
    for chunk in chunks:
        card = _card(chunk, line)
        line += chunk.count(b"\n")
        instances += card.keyword == b"INSTANCE"
        moves = card.keyword in (b"INSTANCE", b"SYSTEM") and card.body.strip()
        elsewhere = card.keyword in (b"NODE", b"ELEMENT") and {b"INPUT", b"SYSTEM"} & set(
            card.options
        )
        if card.keyword in _UNSUPPORTED or moves or elsewhere or instances > 1:
            raise card.error(
                "adds or moves part of the mesh, which is not supported. Export one flat input "
                "file, without parts and assemblies."
            )
        if card.keyword in (b"ENDINSTANCE", b"ENDASSEMBLY"):
            in_assembly = card.keyword == b"ENDINSTANCE"
        # The assembly's own nodes are reference points, whose labels clash with the part's.
        of_assembly = in_assembly and b"INSTANCE" not in card.options
        if not (of_assembly and card.keyword in (b"NODE", b"NSET", b"ELEMENT")):
            yield card


def _card(chunk: bytes, line: int) -> Card:
    lines = chunk.split(b"\n")
    count = 1
    # A keyword line that ends with a comma goes on in the next, unless that one holds data.
    while (
        count < len(lines)
        and lines[count - 1].rstrip().endswith(b",")
        and _has_options(lines[count])
    ):
        count += 1
    keyword, *words = b"".join(lines[:count]).split(b",")
    pairs = (word.partition(b"=") for word in words)
    options = {key.strip().upper(): value.strip().strip(b'"') for key, _, value in pairs}
    return Card(
        b"".join(keyword.upper().split()), options, b"\n".join(lines[count:]), line + count - 1
    )


def _has_options(line: bytes) -> bool:
    return b"=" in line or line.split(b",")[0].strip().upper() in _FLAGS
