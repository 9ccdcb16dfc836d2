"""This module reads a mesh from any supported format."""

import logging
import numbers
import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxvem.errors import MeshError
from jaxvem.files.formats import read_raw
from jaxvem.files.raw_mesh import ReadOptions
from jaxvem.files.source import PARSE_ERRORS
from jaxvem.files.units import same_unit, unit_name
from jaxvem.mesh.mesh import Mesh
from jaxvem.mesh.names import JOINED_TO
from jaxvem.mesh.reading.repair import build_mesh


class MeshFile(NamedTuple):
    """This class holds a mesh in its file's own coordinates, and the file's unit of length."""

    mesh: Mesh
    unit: float | None  # the length in metres of the unit that the file declares


def read_mesh(
    path: str | os.PathLike[str],
    region: str | int | Sequence[str | int] | None = None,
    time: float | str | None = None,
    thickness: float | None = None,
) -> Mesh:
    """Read a mesh from a file, or from the folder of an OpenFOAM or SimVascular case.

    Anything that is repaired or ignored is reported in one warning on the "jaxvem" logger. So is a
    unit of length other than the metre, since coordinates are never converted.

    Args:
        path: The file or folder. A file's extension determines its format, together with its
            contents where several formats share the extension.
        region: The name of the region of cells to keep, or a list of names. A number n stands for
            the name "#n". By default, all cells are kept.
        time: The OpenFOAM time folder to read, or "constant". The default is the latest that has a
            mesh.
        thickness: The thickness of the single layer of cells that a 2D mesh is extruded into. The
            default is its typical cell size. An axisymmetric mesh is instead revolved into a wedge
            of 1/360 of the circle.

    Returns:
        The mesh, with the boundary names and regions that the file gives.

    Raises:
        MeshError: If the file cannot be read, or does not hold a valid mesh.
    """
    return read_mesh_file(path, region, time, thickness).mesh


def read_mesh_file(
    path: str | os.PathLike[str],
    region: str | int | Sequence[str | int] | None,
    time: float | str | None,
    thickness: float | None,
    scale: float | None = None,
) -> MeshFile:
    """Read a mesh as ``read_mesh`` does, and also return the file's unit of length.

    ``scale`` is the factor by which the caller will multiply the points. It is not applied here,
    and affects only the warning about units.
    """
    file, regions = Path(path), _region_names(region)
    is_positive = isinstance(thickness, numbers.Real) and 0 < float(thickness) < np.inf
    if thickness is not None and not is_positive:
        raise ValueError(f"The thickness must be a positive number, not {thickness!r}.")
    try:
        with np.errstate(all="ignore"):  # later checks catch the results of corrupt numbers
            raw = read_raw(file, ReadOptions(regions, time))
            mesh, notices = build_mesh(raw, regions, thickness)
    except OSError as error:
        raise MeshError(f"{file}: {error.strerror or error}.") from error
    except MeshError as error:
        raise MeshError(f"{file}: {error}") from None
    except PARSE_ERRORS as error:
        raise MeshError(f"{file}: The file is truncated or damaged: {error}") from error
    if notices := notices + _unit_notices(raw.unit, scale):
        logging.getLogger("jaxvem").warning("%s: %s.", file, "; ".join(notices))
    return MeshFile(_restore_periodic_joins(mesh), raw.unit)


def _unit_notices(unit: float | None, scale: float | None) -> list[str]:
    """Return a notice if the file's unit is not the metre, and the scale does not convert it.

    Some programs declare metres whatever the user drew in, so metres never give a notice.
    """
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


def _restore_periodic_joins(mesh: Mesh) -> Mesh:
    """Rejoin the sides that were periodic when ``Mesh.write`` wrote the file."""
    types = mesh.boundary_types
    partners = {n: t.removeprefix(JOINED_TO) for n, t in types.items() if t.startswith(JOINED_TO)}
    if partners:
        other_types = tuple((name, kind) for name, kind in types.items() if name not in partners)
        mesh = replace(mesh, boundary=replace(mesh.boundary, types=other_types))
    for first, second in partners.items():
        mesh = mesh.with_periodic(first, second)
    return mesh


def _region_names(region: str | int | Sequence[str | int] | None) -> tuple[str, ...]:
    """Convert the ``region`` argument of ``read_mesh`` to a tuple of names, empty for all cells."""
    if region is None:
        return ()
    names = [*region] if isinstance(region, Iterable) and not isinstance(region, str) else [region]
    if not names or not all(isinstance(name, str | numbers.Integral) for name in names):
        raise ValueError(f"The region must be a name or a list of names, not {region!r}.")
    return tuple(name if isinstance(name, str) else f"#{name}" for name in names)
