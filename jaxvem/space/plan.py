"""All that a space derives from the topology alone, kept for as long as that lives."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from jaxvem.element.scheme import Scheme
from jaxvem.mesh import Mesh, Topology
from jaxvem.space.layout import Layout, Links, Recipe, Skin, build_layout
from jaxvem.space.partition import partition
from jaxvem.space.parts import Parts
from jaxvem.space.tables import Loops, loops_of

T = TypeVar("T")


def remembered(topology: Topology, key: Hashable, build: Callable[[], T]) -> T:
    memo = topology.memo
    if key not in memo:
        memo[key] = build()
    return memo[key]


def sketch(mesh: Mesh) -> Any:
    """The first concrete mesh on this topology. Host decisions use its NumPy geometry."""
    return mesh.topology.memo.get("sketch", mesh)


@dataclass(frozen=True, eq=False)
class Plan:
    """The indices on the devices, and those on the host."""

    links: Links
    recipe: Recipe
    loops: Loops
    skin: Skin
    layout: Layout


def plan_for(
    mesh: Mesh, scheme: Scheme, parts: Parts, padding: tuple[int | None, int | None] = (None, None)
) -> Plan:
    topology = mesh.topology

    def build() -> Plan:
        members = partition(topology, np.asarray(sketch(mesh).cell_centroids), parts.count)
        links, recipe, layout = build_layout(topology, scheme, members, *padding)
        links, recipe = parts.put((links, recipe), split=True)
        loops, skin = parts.put((loops_of(topology), layout.skin), split=False)
        return Plan(links, recipe, loops, skin, layout)

    return remembered(topology, (scheme.degree, parts, padding), build)
