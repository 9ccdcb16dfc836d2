"""Images that other programs wrote have each voxel where those programs put it."""

import gzip
import sys

import jax
import nibabel
import numpy as np
import pytest
import SimpleITK as itk
import tifffile
from pytest import approx
from scipy.spatial.transform import Rotation

import jaxvem as vem
from jaxvem.shapes import Voxels

LABELS = np.random.default_rng(0).integers(0, 3, (5, 6, 12)).astype(np.uint16)
SPACING = np.array([0.5, 0.25, 2])


def write(path, directions=None):
    image = itk.GetImageFromArray(LABELS.T)
    image.SetSpacing(SPACING)
    image.SetOrigin((3, -2, 7))
    image.SetDirection((np.eye(3) if directions is None else directions).ravel())
    itk.WriteImage(image, path, useCompression=path.suffix in (".mha", ".nrrd"))
    return image


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("suffix", [".mha", ".mhd", ".nii", ".nii.gz", ".nrrd", ".nhdr"])
def test_spacing_origin_and_directions_place_each_voxel(suffix, seed, tmp_path, caplog):
    rng = np.random.default_rng(seed)
    image = write(
        path := tmp_path / f"a{suffix}", rng.permutation(np.diag(rng.choice([-1.0, 1], 3)))
    )
    x = np.array([image.TransformIndexToPhysicalPoint(i) for i in np.ndindex(LABELS.shape)])
    x *= [-1, -1, 1] if "nii" in suffix else 1  # ITK's x and y are opposite to NIfTI's
    voxels = Voxels(path, label=2, scale=1e-3)
    assert ((voxels(1e-3 * x) < 0) == (LABELS == 2).ravel()).all() and not caplog.text
    assert voxels.box.mean(axis=0) == approx(1e-3 * x.mean(axis=0))
    assert np.ptp(voxels.box, axis=0).prod() == approx(1e-9 * LABELS.size * SPACING.prod())


def test_an_oblique_image_is_turned_and_a_sheared_one_refused(tmp_path, caplog):
    write(tmp_path / "a.nrrd", Rotation.from_euler("x", 10, degrees=True).as_matrix())
    voxels = Voxels(tmp_path / "a.nrrd", label=1)
    assert np.array_equal(voxels.array, LABELS == 1) and "oblique by up to 10°" in caplog.text
    assert np.ptp(voxels.box, axis=0) == approx(SPACING * LABELS.shape)
    nibabel.save(nibabel.Nifti1Image(LABELS, np.eye(4) + np.eye(4, k=1) / 4), tmp_path / "a.nii")
    with pytest.raises(vem.MeshError, match="not perpendicular"):
        Voxels(tmp_path / "a.nii", label=1)


@pytest.mark.parametrize(
    ("options", "spacing"),
    [
        ({"resolution": (72, 72), "compression": "lzw", "byteorder": ">"}, 1),
        (
            {"imagej": True, "resolution": (2, 4), "metadata": {"spacing": 2, "axes": "ZYX"}},
            SPACING,
        ),
        (
            {
                "ome": True,
                "metadata": {"axes": "ZYX"}
                | {f"PhysicalSize{axis}": size for axis, size in zip("XYZ", SPACING, strict=True)},
            },
            SPACING,
        ),
    ],
)
def test_a_tiff_stack_has_its_calibration(options, spacing, tmp_path):
    tifffile.imwrite(tmp_path / "a.TIF", LABELS.T, **options)
    voxels = Voxels(tmp_path / "a.TIF", label=1)
    assert np.array_equal(voxels.array, LABELS == 1)
    assert voxels.box == approx(np.outer([0, 1], np.multiply(spacing, LABELS.shape)))


def test_slices_may_be_in_a_folder_or_appended_singly(tmp_path):
    (folder := tmp_path / "slices").mkdir()
    for z, page in enumerate(LABELS.T):
        tifffile.imwrite(folder / f"slice{z}.tif", page)
        tifffile.imwrite(tmp_path / "a.tif", page, append=True)
    for path in folder, tmp_path / "a.tif":
        assert np.array_equal(Voxels(path, label=0).array, LABELS == 0)
    with pytest.raises(vem.MeshError, match="give their folder"):
        Voxels(folder / "slice0.tif")


def test_raw_files_and_archives_are_read_with_their_arguments(tmp_path):
    (tmp_path / "a.raw.gz").write_bytes(gzip.compress((LABELS.T / 2).astype(">f4").tobytes()))
    voxels = Voxels(tmp_path / "a.raw.gz", shape=LABELS.shape, dtype=">f4")
    assert np.array_equal(voxels.array, LABELS / 2) and voxels.box[1].tolist() == [5, 6, 12]
    assert jax.jit(lambda shape: shape(np.ones(3)))(voxels) == approx(voxels(np.ones(3)))
    np.savez_compressed(tmp_path / "a.npz", spacing=SPACING, labels=LABELS)
    np.savez(tmp_path / "b.npz", other=0 * LABELS, labels=LABELS)
    for name, key in ("a.npz", None), ("b.npz", "labels"):
        assert np.array_equal(Voxels(tmp_path / name, label=2, key=key).array, LABELS == 2)


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("a.raw", {}, "needs its shape and type"),
        ("a.raw", {"shape": (5, 6, 12), "dtype": "u1"}, "720 bytes, but 5 x 6 x 12 voxels"),
        ("a.raw", {"shape": (5, 6, 12), "dtype": "short int"}, "must be a number type"),
        ("a.raw", {"shape": (30, 12), "dtype": "u2"}, "three positive integers"),
        ("a.mhd", {}, "runs from 0 to 2. Choose the voxels by a label"),
        ("a.mhd", {"label": 7}, "values are 0, 1, 2"),
        ("a.npz", {}, "'a' of shape .* 'b' of shape .* Give the key"),
        ("colour.tif", {}, "greyscale"),
        ("none.nii", {}, "none.nii: No such file"),
    ],
)
def test_an_ambiguous_image_is_refused_with_the_remedy(name, arguments, message, tmp_path):
    write(tmp_path / "a.mhd")
    np.savez(tmp_path / "a.npz", a=LABELS, b=LABELS)
    tifffile.imwrite(tmp_path / "colour.tif", np.zeros((5, 6, 3), np.uint8))
    with pytest.raises(ValueError, match=message):
        Voxels(tmp_path / name, **arguments)


@pytest.mark.parametrize("fraction", [0.1, 0.55, 0.8])
@pytest.mark.parametrize("suffix", [".mha", ".mhd", ".nii", ".nii.gz", ".nrrd", ".nhdr", ".tif"])
def test_a_truncated_image_is_refused(suffix, fraction, tmp_path):
    write(path := tmp_path / f"a{suffix}")
    data = path.with_suffix(".raw") if suffix in (".mhd", ".nhdr") else path
    data.write_bytes(data.read_bytes()[: int(fraction * data.stat().st_size)])
    with pytest.raises(vem.MeshError, match=path.name):
        Voxels(path, label=1)


@pytest.mark.parametrize(
    ("name", "module", "package"),
    [
        ("a.tif", "tifffile", "tifffile"),
        ("a.mha", "SimpleITK", "SimpleITK"),
        ("a.nii", "nibabel", "nibabel"),
        ("a.nrrd", "nrrd", "pynrrd"),
    ],
)
def test_a_missing_library_gives_the_pip_command(name, module, package, tmp_path, monkeypatch):
    write(tmp_path / name)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(vem.MeshError, match=rf"jaxvem\[formats\].*pip install {package}\."):
        Voxels(tmp_path / name)
