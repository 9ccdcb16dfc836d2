"""This module reads 3D images, with the position of their voxels if the file gives it.

It reads NumPy arrays, raw voxels, TIFF stacks, MetaImage, NIfTI and NRRD.
"""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Shaped
from numpy.typing import DTypeLike
from scipy.optimize import linear_sum_assignment

from jaxvem.errors import MeshError
from jaxvem.files.hdf5 import import_optional
from jaxvem.files.source import MAX_BYTES, load, parse_xml, record_source
from jaxvem.files.surfaces import format_suffix, naming_file

TIFF_SUFFIXES = (".tif", ".tiff")
SUFFIXES = (".npy", ".npz", *TIFF_SUFFIXES, ".mha", ".mhd", ".nii", ".nrrd", ".nhdr", ".raw")
# Directions are perpendicular or parallel if they are within this angle of it, in radians.
ANGLE_TOLERANCE = 1e-3
_DATA_FILE = re.compile(r"(?im)^\s*(?:ElementDataFile\s*=|data ?file\s*:)[ \t]*(.*?)\s*$")


class Image(NamedTuple):
    """An image's voxel (i, j, k) has its centre at ``origin + (i, j, k) @ steps``."""

    array: Shaped[np.ndarray, "i j k"]
    steps: Float[np.ndarray, "3 3"] = np.eye(3)
    origin: Float[np.ndarray, "3"] | None = None  # None puts the image's corner at zero


class AlignedImage(NamedTuple):
    """An aligned image is indexed along increasing x, y and z, and fills a box."""

    array: Shaped[np.ndarray, "x y z"]
    box: Float[np.ndarray, "2 3"]
    notices: list[str]


def read_image(
    path: Path,
    key: str | None = None,
    shape: Sequence[int] | None = None,
    dtype: DTypeLike | None = None,
) -> AlignedImage:
    """Read an image file, or a folder of TIFF slices. The arguments are those of ``Voxels``."""
    suffix = format_suffix(path)
    with naming_file(path):
        for source in path, *_data_files(path):
            source.stat()
            record_source(source)
        if key is not None and suffix != ".npz":
            raise MeshError("Only a .npz file has keys. Leave out the key.")
        if shape is not None or dtype is not None or suffix == ".raw":
            return _align(_read_raw(path, shape, dtype))
        with _library_errors():
            if suffix == ".npz":
                image = _read_npz(path, key)
            else:
                image = (_read_tiff if path.is_dir() else _READERS.get(suffix, _read_npy))(path)
        return _align(image)


def _data_files(path: Path) -> list[Path]:
    """Return the other files that hold an image's voxels: a folder's slices or a header's data."""
    if path.is_dir():
        slices = [one for one in path.iterdir() if one.suffix.lower() in TIFF_SUFFIXES]
        return sorted((one for one in slices if not one.name.startswith(".")), key=_natural_key)
    if format_suffix(path) not in (".mhd", ".nhdr"):
        return []
    match = _DATA_FILE.search(load(path, text=False).decode(errors="surrogateescape"))
    if match is None or match[1].upper() == "LOCAL":
        return []
    if match[1].upper().startswith("LIST") or re.search(r"%\d*d", match[1]):
        raise MeshError("Its voxels are in several files. Save it as one .mha or .nrrd file.")
    if not (data := path.parent / match[1]).is_file():
        raise MeshError(f"Its data file {data} is missing. Keep the two files together.")
    return [data]


def _natural_key(path: Path) -> list[Any]:
    """Return a key that sorts slice2 before slice10."""
    return [int(s) if i % 2 else s for i, s in enumerate(re.split(r"(\d+)", path.name.lower()))]


@contextmanager
def _library_errors() -> Iterator[None]:
    """Turn the many types of exception that the libraries raise on a bad file into a MeshError."""
    try:
        yield
    except MeshError:
        raise
    except Exception as error:
        reason = str(error).strip().rpartition("\n")[2].rstrip(".") or type(error).__name__
        raise MeshError(f"The image is truncated, damaged or unsupported: {reason}.") from error


def _check_size(shape: Sequence[int]) -> None:
    """Raise MeshError if an image of this shape has too many voxels to be read."""
    if (count := math.prod(map(int, shape))) > MAX_BYTES:
        raise MeshError(f"The image has {count:,} voxels; the limit is {MAX_BYTES:,}. Crop it.")


def _align(image: Image) -> AlignedImage:
    """Permute and reverse an image's axes, so that they run along increasing x, y and z.

    An oblique image is turned about its first voxel, onto the nearest axes.
    """
    array, steps, notices = image.array, image.steps, []
    if array.ndim < 3 or math.prod(array.shape[3:]) != 1 or array.dtype.kind not in "biuf":
        raise MeshError(
            f"It holds {array.dtype} values of shape {array.shape}, but an image has one number "
            "for each voxel of a 3D grid. Save one channel of all the slices."
        )
    spacing = np.linalg.norm(steps, axis=1)
    if steps.shape != (3, 3) or not (np.isfinite(spacing) & (spacing > 0)).all():
        raise MeshError(f"Its voxels have the sizes {spacing.tolist()}. Correct its header.")
    directions = steps / spacing[:, None]
    if abs(directions @ directions.T - np.eye(3)).max() > ANGLE_TOLERANCE:
        raise MeshError("Its axes are not perpendicular. Resample it on a rectangular grid.")
    axes = linear_sum_assignment(abs(directions.T), maximize=True)[1]
    cosines, spacing = directions[axes, np.arange(3)], spacing[axes]
    if (angle := np.arccos(min(1, abs(cosines).min()))) > ANGLE_TOLERANCE:
        notices.append(
            f"its axes are oblique by up to {np.degrees(angle):.2g}°, so it was turned about its "
            "first voxel onto x, y and z"
        )
    reversed_axes = tuple(np.flatnonzero(cosines < 0).tolist())
    array = np.flip(array.reshape(array.shape[:3]).transpose(axes), reversed_axes)
    origin = spacing / 2 if image.origin is None else image.origin
    lower = origin - spacing * np.where(cosines < 0, np.array(array.shape) - 0.5, 0.5)
    return AlignedImage(array, np.stack([lower, lower + spacing * array.shape]), notices)


def _read_npy(path: Path) -> Image:
    """Read a ``.npy`` array. A file with an unknown extension is also tried as one."""
    try:
        return Image(np.array(np.lib.format.open_memmap(path, "r")))
    except ValueError as error:
        raise MeshError(
            f"It is no .npy array of numbers, or is damaged: {error}. An image has one of the "
            f"extensions {', '.join(SUFFIXES)}; any other file needs its shape and dtype."
        ) from None


def _read_npz(path: Path, key: str | None) -> Image:
    """Read the array under the key, or else the archive's only 3D array."""
    with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
        shapes = {name: _member_shape(archive, name) for name in archive.files}
        images = [name for name, shape in shapes.items() if len(shape) == 3]
        if key is None and len(images) == 1:
            key = images[0]
        if key not in shapes:
            held = ", ".join(f"{name!r} of shape {shape}" for name, shape in shapes.items())
            raise MeshError(f"It holds {held or 'nothing'}. Give the key of one 3D array.")
        _check_size(shapes[key])
        return Image(archive[key])


def _member_shape(archive: Any, name: str) -> tuple[int, ...]:
    """Return the shape of an array in an archive, without reading its values."""
    with archive.zip.open(f"{name}.npy") as stream:
        if np.lib.format.read_magic(stream) == (1, 0):
            return np.lib.format.read_array_header_1_0(stream)[0]
        return np.lib.format.read_array_header_2_0(stream)[0]


def _read_raw(path: Path, shape: Sequence[int] | None, dtype: DTypeLike | None) -> Image:
    """Read voxels without a header, in which x varies fastest."""
    if shape is None or dtype is None:
        raise MeshError(
            'A raw file needs its shape and type, as in shape=[200, 200, 100] and dtype="uint8". '
            "If it has a .mhd or .nhdr header, give that file instead."
        )
    counts = np.asarray(shape)
    if counts.shape != (3,) or counts.dtype.kind not in "iu" or (counts < 1).any():
        raise MeshError(f"The shape must be three positive integers, not {shape!r:.80}.")
    try:
        kind = np.dtype(dtype)
    except (TypeError, SyntaxError):
        kind = np.dtype(object)
    if kind.kind not in "biuf":
        raise MeshError(f'The dtype must be a number type, as "uint8" or ">u2", not {dtype!r:.80}.')
    # Voxels can begin with gzip's signature by chance, so only the name says if it is compressed.
    size, is_gzipped = math.prod(counts.tolist()) * kind.itemsize, path.suffix.lower() == ".gz"
    data = load(path, text=False) if is_gzipped else np.memmap(path, np.uint8, "r").data
    if len(data) != size:
        raise MeshError(
            f"It has {len(data):,} bytes, but {' x '.join(map(str, counts))} voxels of {kind} take "
            f"{size:,}. Check the shape and the dtype."
        )
    return Image(np.frombuffer(data, kind).reshape(counts, order="F").copy())


def _read_tiff(path: Path) -> Image:
    """Read the pages of a TIFF file or folder as slices along z. Columns are x, and rows are y."""
    tifffile, stacks, spacings = import_optional("tifffile", "Reading TIFF"), [], []
    for source in _data_files(path) if path.is_dir() else [path]:
        with tifffile.TiffFile(source) as file:
            _check_tiff(file, source.name)
            stacks += [one.asarray().reshape(-1, *one.shape[-2:]) for one in file.series]
            spacings.append(_tiff_spacing(file))
    if len(sizes := {stack.shape[:0:-1] for stack in stacks}) != 1:
        raise MeshError(f"A stack needs TIFF slices of one size, but it has {sorted(sizes)}.")
    if sum(map(len, stacks)) == 1:
        raise MeshError("It has only one slice. If each slice has its own file, give their folder.")
    return Image(np.concatenate(stacks).T, np.diag(spacings[0]))


def _check_tiff(file: Any, name: str) -> None:
    """Check that a TIFF file holds one channel of all the slices that it declares."""
    for series in file.series:
        _check_size(series.shape)
        if series.axes.endswith("S") or "C" in series.axes or sum(n > 1 for n in series.shape) > 3:
            raise MeshError(
                f"{name} has the axes {series.axes} of shape {series.shape}, with colours, "
                "channels or times. Save one channel as a greyscale stack."
            )
    # The pages are a linked list, which ends with the offset 0. A truncated file has fewer.
    file.filehandle.seek(file.pages.next_page_offset)
    is_cut = file.filehandle.read(file.tiff.offsetsize) != bytes(file.tiff.offsetsize)
    n_slices = sum(math.prod(series.shape[:-2]) for series in file.series)
    if is_cut or n_slices < (file.imagej_metadata or {}).get("images", 0):
        raise MeshError(f"{name} is truncated, and lacks some of its slices.")


def _tiff_spacing(file: Any) -> list[float]:
    """Return the size of a voxel from OME's or ImageJ's metadata, or else 1.

    A plain TIFF's resolution is only a size for printing, and says nothing of the slices' spacing.
    """
    if file.is_ome:
        pixels = parse_xml(file.ome_metadata.encode()).find(".//{*}Pixels")
        sizes = {} if pixels is None else pixels.attrib
        if len({sizes.get(f"PhysicalSize{axis}Unit", "µm") for axis in "XYZ"}) > 1:
            raise MeshError("Its voxels' sizes are in different units. Give them in one.")
        width = sizes.get("PhysicalSizeX", 1)
        return [float(sizes.get(f"PhysicalSize{axis}", width)) for axis in "XYZ"]
    if (metadata := file.imagej_metadata or {}).keys() & {"unit", "spacing"}:
        x, y = file.pages.first.resolution  # in pixels per unit
        # ImageJ omits a stack's spacing if it is 1. A single slice has none, and is taken as cubic.
        return [1 / x, 1 / y, abs(metadata.get("spacing", 1 if "images" in metadata else 1 / x))]
    return [1, 1, 1]


def _read_metaimage(path: Path) -> Image:
    """Read a ``.mha`` or ``.mhd`` image through SimpleITK, whose arrays are indexed (z, y, x)."""
    itk = import_optional("SimpleITK", "Reading MetaImage")
    reader = itk.ImageFileReader()
    reader.SetImageIO("MetaImageIO")
    reader.SetFileName(str(path))
    reader.ReadImageInformation()
    _check_size(reader.GetSize())
    if (image := reader.Execute()).GetNumberOfComponentsPerPixel() > 1:
        raise MeshError("Its voxels have several channels. Save one of them.")
    n = image.GetDimension()
    steps = (np.reshape(image.GetDirection(), (n, n)) * image.GetSpacing()).T
    return Image(itk.GetArrayFromImage(image).T, steps[:3, :3], np.array(image.GetOrigin()[:3]))


def _read_nifti(path: Path) -> Image:
    """Read a NIfTI image, placed by its affine map or, if it has none, by its voxels' sizes."""
    image = import_optional("nibabel", "Reading NIfTI").load(path, mmap=False)
    _check_size(image.shape)
    array, header = np.asarray(image.dataobj), image.header
    if not header["sform_code"] and not header["qform_code"]:  # the standard's "method 1"
        return Image(array, np.diag(header["pixdim"][1:4]).astype(float), np.zeros(3))
    return Image(array, image.affine[:3, :3].T, image.affine[:3, 3])


def _import_nrrd() -> Any:
    """Import pynrrd, whose module has another name than its distribution."""
    try:
        return import_optional("nrrd", "Reading NRRD")
    except MeshError as error:
        raise MeshError(str(error).replace(" nrrd", " pynrrd")) from None


def _read_nrrd(path: Path) -> Image:
    """Read an NRRD image, placed by its space directions or else by its spacings."""
    nrrd = _import_nrrd()
    _check_size(nrrd.read_header(str(path))["sizes"])
    array, header = nrrd.read(str(path), index_order="F")
    if "space directions" in header:
        steps = np.asarray(header["space directions"], dtype=float)
        if array.ndim > 3:  # an axis of channels has no direction, and is moved to the end
            order = np.argsort(np.isnan(steps).any(axis=1), kind="stable")
            array, steps = array.transpose(order), steps[order[:3]]
        return Image(array, steps, header.get("space origin", np.zeros(3)))
    return Image(array, np.diag(np.nan_to_num(header.get("spacings", np.ones(3))[:3], nan=1)))


_READERS = dict.fromkeys(TIFF_SUFFIXES, _read_tiff) | {".nii": _read_nifti}
_READERS |= dict.fromkeys((".mha", ".mhd"), _read_metaimage)
_READERS |= dict.fromkeys((".nrrd", ".nhdr"), _read_nrrd)
