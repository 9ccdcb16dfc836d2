"""Reading entries of a split array wherever they lie, on this part or on another."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Int, Shaped

from jaxvem.space.batching import stack_parts
from jaxvem.space.layout import NOWHERE
from jaxvem.space.operator import read
from jaxvem.space.parts import Parts


class Exchange(NamedTuple):
    """Split indices, with one entry along their first axis for each round of reading."""

    sent: Int[Any, "*rounds parts most"] | None  # to each part; None with only one part
    places: Int[Any, "..."]  # of the wanted entries, among those received


def plan_exchange(wanted: Int[np.ndarray, "parts rounds ..."], part_length: int) -> Exchange:
    """``wanted`` indexes the split array as a whole, or is NOWHERE for a zero."""
    n_parts, n_rounds = wanted.shape[:2]
    if n_parts == 1:
        return Exchange(None, wanted[0].astype(np.int32))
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
        values = parts.swap(read(values, exchange.sent)).reshape(-1, *values.shape[1:])
    return read(values, exchange.places)
