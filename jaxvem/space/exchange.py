"""Reading entries of a split array wherever they lie, on this part or on another."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Int, Shaped

from jaxvem.arrays.indexing import NOWHERE, take_or
from jaxvem.arrays.types import AnyArray
from jaxvem.space.batching import stack_parts
from jaxvem.space.parts import Parts


class Exchange(NamedTuple):
    """Split indices, with one entry along their first axis for each round of reading."""

    sent: Int[AnyArray, "*rounds parts most"] | None  # to each part; None with only one part
    places: Int[AnyArray, "..."]  # of the wanted entries, among those received


def plan_exchange(wanted: Int[np.ndarray, "parts rounds ..."], part_length: int) -> Exchange:
    """``wanted`` indexes the split array as a whole, or is NOWHERE for a zero."""
    n_parts, n_rounds = wanted.shape[:2]
    if n_parts == 1:
        return Exchange(None, wanted[0].astype(np.int32))
    # For each owner, round and reader: which of the reader's wishes that owner meets.
    owners = np.where(wanted == NOWHERE, -1, wanted // part_length)
    messages = [
        (reader, turn, owners[reader, turn] == owner)
        for owner, turn, reader in np.ndindex(n_parts, n_rounds, n_parts)
    ]
    lists = [wanted[reader, turn][chosen] % part_length for reader, turn, chosen in messages]
    most = max(1, *map(len, lists))
    places = np.full(wanted.shape, NOWHERE, dtype=np.int32)
    for reader, turn, chosen in messages:
        places[reader, turn][chosen] = owners[reader, turn][chosen] * most + np.arange(chosen.sum())
    sent = stack_parts(lists, NOWHERE, most).reshape(-1, n_parts, most)
    return Exchange(sent, places.reshape(-1, *wanted.shape[2:]))


def fetch(exchange: Exchange, parts: Parts, values: Shaped[Array, "local ..."]) -> Array:
    """One round of reading, inside a kernel. It is linear, and its transpose adds values back."""
    if exchange.sent is not None:
        values = parts.swap(take_or(values, exchange.sent)).reshape(-1, *values.shape[1:])
    return take_or(values, exchange.places)
