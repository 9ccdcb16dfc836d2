"""This module gathers entries of a sharded array from whichever partitions hold them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Int, Shaped

from jaxvem.arrays.indexing import NOWHERE, take_or
from jaxvem.arrays.types import AnyArray
from jaxvem.space.batching import stack_partitions
from jaxvem.space.partitions import Partitions


class Exchange(NamedTuple):
    """An exchange holds the sharded indices of a gather, with a leading axis over its rounds.

    Each round is one call of ``fetch``.
    """

    # The local entries to send to each partition, or None if there is only one partition.
    sent: Int[AnyArray, "*rounds partitions width"] | None
    indices: Int[AnyArray, "..."]  # the index of each requested entry among those received


def plan_exchange(
    requests: Int[np.ndarray, "partitions rounds ..."], local_length: int
) -> Exchange:
    """Plan the gather of the entries that each partition requests in each round.

    ``requests`` holds global indices into a sharded array with ``local_length`` entries on each
    partition. NOWHERE requests a zero.

    The preconditioner needs this, since a patch's cells can belong to several partitions.
    """
    count, n_rounds = requests.shape[:2]
    if count == 1:
        return Exchange(None, requests[0].astype(np.int32))
    # For each owner, round and reader, flag the reader's requests that the owner can answer.
    owners = np.where(requests == NOWHERE, -1, requests // local_length)
    messages = [
        (reader, step, owners[reader, step] == owner)
        for owner, step, reader in np.ndindex(count, n_rounds, count)
    ]
    lists = [requests[reader, step][mask] % local_length for reader, step, mask in messages]
    width = max(1, *map(len, lists))
    indices = np.full(requests.shape, NOWHERE, dtype=np.int32)
    for reader, step, mask in messages:
        # A reader receives one block of ``width`` entries from each owner in turn.
        indices[reader, step][mask] = owners[reader, step][mask] * width + np.arange(mask.sum())
    sent = stack_partitions(lists, NOWHERE, width).reshape(-1, count, width)
    return Exchange(sent, indices.reshape(-1, *requests.shape[2:]))


def fetch(exchange: Exchange, partitions: Partitions, values: Shaped[Array, "local ..."]) -> Array:
    """Carry out one round of an exchange, inside a kernel.

    The gather is linear in ``values``, and its transpose adds values back to their owners.
    """
    if exchange.sent is not None:
        received = partitions.all_to_all(take_or(values, exchange.sent))
        values = received.reshape(-1, *values.shape[1:])
    return take_or(values, exchange.indices)
