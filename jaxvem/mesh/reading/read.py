"""Reading a mesh from any supported format."""

import logging
import math
import numbers
import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxvem.files.formats import read_raw
from jaxvem.files.raw_mesh import Request
from jaxvem.files.source import DAMAGE
from jaxvem.files.units import same_unit, unit_name
from jaxvem.mesh.mesh import Mesh
from jaxvem.mesh.names import JOINED_TO
from jaxvem.mesh.reading.repair import build_mesh
from jaxvem.runtime.errors import MeshError


class MeshFile(NamedTuple):
    """A mesh as its file gives it, without any change of scale."""

    mesh: Mesh
    unit: float | None  # the length in metres of the unit that the file declares


def read_mesh(
    path: str | os.PathLike[str],
    region: str | int | Sequence[str | int] | None = None,
    time: float | str | None = None,
    thickness: float | None = None,
) -> Mesh:
    """Read a mesh from a file, or from the folder of an OpenFOAM or SimVascular case.

    Whatever is changed or left out is told in one line on the "jaxvem" logger. So is a unit of
    length other than the metre, since coordinates are never converted.

    Args:
        path: Its extension, and where that is shared its content, chooses the format.
        region: The name of the one region to keep, or several. A number n means "#n".
        time: An OpenFOAM time folder, or "constant". By default, the latest that has a mesh.
        thickness: Of the one layer that a 2D mesh becomes. By default, its typical cell size.
            An axisymmetric mesh becomes a wedge instead, of 1/360 of the circle.
    """
    return read_mesh_file(path, region, time, thickness).mesh


def read_mesh_file(
    path: str | os.PathLike[str],
    region: str | int | Sequence[str | int] | None,
    time: float | str | None,
    thickness: float | None,
    scale: float | None = None,
) -> MeshFile:
    """Do the work of ``read_mesh``, for a caller that will multiply the points by ``scale``."""
    file, regions = Path(path), _region_names(region)
    if thickness is not None and not (
        isinstance(thickness, numbers.Real) and 0 < float(thickness) < math.inf
    ):
        raise ValueError(f"The thickness must be a positive number, not {thickness!r}.")
    try:
        with np.errstate(all="ignore"):  # what damaged numbers lead to is checked for
            raw = read_raw(file, Request(regions, time))
            mesh, notices = build_mesh(raw, regions, thickness)
    except OSError as error:
        raise MeshError(f"{file}: {error.strerror or error}.") from error
    except MeshError as error:
        raise MeshError(f"{file}: {error}") from None
    except DAMAGE as error:
        raise MeshError(f"{file}: The file is truncated or damaged: {error}") from error
    if notices := notices + _unit_notices(raw.unit, scale):
        logging.getLogger("jaxvem").warning("%s: %s.", file, "; ".join(notices))
    return MeshFile(_with_own_joins(mesh), raw.unit)


def _unit_notices(unit: float | None, scale: float | None) -> list[str]:
    """Some programs declare metres whatever the user drew in, so metres are never remarked on."""
    if unit is None or same_unit(unit, 1) or same_unit(unit, scale or 1):
        return []
    if scale is not None:
        return [
            f"the file's lengths are in {unit_name(unit)}, so the scale {scale:g} gives "
            f"{unit_name(unit / scale)}; for metres, the scale is {unit:g}"
        ]
    return [
        f"the file's lengths are in {unit_name(unit)}, and were not converted; for metres, give "
        f"scale = {unit:g} under [mesh] in a case file, or call "
        f"mesh.with_points({unit:g} * mesh.points)"
    ]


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
