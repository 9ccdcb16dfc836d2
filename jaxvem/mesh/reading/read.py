"""Reading a mesh from any supported format."""

import logging
import math
import numbers
import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from jaxvem.errors import MeshError
from jaxvem.files.formats import read_raw
from jaxvem.files.raw_mesh import Request
from jaxvem.files.source import DAMAGE
from jaxvem.mesh.mesh import Mesh
from jaxvem.mesh.names import JOINED_TO
from jaxvem.mesh.reading.repair import build_mesh


def read_mesh(
    path: str | os.PathLike[str],
    region: str | int | Sequence[str | int] | None = None,
    time: float | str | None = None,
    thickness: float | None = None,
) -> Mesh:
    """Read a mesh from a file, or from the folder of an OpenFOAM or SimVascular case.

    Whatever is changed or left out is told in one line on the "jaxvem" logger.

    Args:
        path: Its extension, and where that is shared its content, chooses the format.
        region: The name of the one region to keep, or several. A number n means "#n".
        time: An OpenFOAM time folder, or "constant". By default, the latest that has a mesh.
        thickness: Of the one layer that a 2D mesh becomes. By default, its typical cell size.
    """
    file, regions = Path(path), _region_names(region)
    if thickness is not None and not (
        isinstance(thickness, numbers.Real) and 0 < float(thickness) < math.inf
    ):
        raise ValueError(f"The thickness must be a positive number, not {thickness!r}.")
    try:
        with np.errstate(all="ignore"):  # what damaged numbers lead to is checked for
            mesh, notices = build_mesh(read_raw(file, Request(regions, time)), regions, thickness)
    except OSError as error:
        raise MeshError(f"{file}: {error.strerror or error}.") from error
    except MeshError as error:
        raise MeshError(f"{file}: {error}") from None
    except DAMAGE as error:
        raise MeshError(f"{file}: The file is truncated or damaged: {error}") from error
    if notices:
        logging.getLogger("jaxvem").warning("%s: %s.", file, "; ".join(notices))
    return _with_own_joins(mesh)


def _with_own_joins(mesh: Mesh) -> Mesh:
    """Join the sides that were joined when ``Mesh.write`` wrote them."""
    types = mesh.boundary_types
    partners = {
        n: kind.removeprefix(JOINED_TO) for n, kind in types.items() if kind.startswith(JOINED_TO)
    }
    if partners:
        kept = tuple((name, kind) for name, kind in types.items() if name not in partners)
        mesh = replace(mesh, boundary=replace(mesh.boundary, types=kept))
    for first, second in partners.items():
        mesh = mesh.with_periodic(first, second)
    return mesh


def _region_names(region: str | int | Sequence[str | int] | None) -> tuple[str, ...]:
    if region is None:
        return ()
    names = (
        list(region) if isinstance(region, Iterable) and not isinstance(region, str) else [region]
    )
    if not names or not all(isinstance(name, str | numbers.Integral) for name in names):
        raise ValueError(f"The region must be a name or a list of names, not {region!r}.")
    return tuple(name if isinstance(name, str) else f"#{name}" for name in names)
