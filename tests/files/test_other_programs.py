"""These tests read other programs' files: as written, in other encodings, and damaged."""

import gzip
import struct
import sys
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest

import jaxvem as vem
from jaxvem.files import source
from tests import mesh_files as sample
from tests.mesh_files import ENCODINGS, save
from tests.meshes import named_areas

DATA = Path(__file__).parents[1] / "data" / "formats"
CELLS = {"mixed": 146, "second": 64, "plane": 32}
FILES = sorted(path.name for path in DATA.iterdir() if path.suffix != ".md")
TEXTS = [name for name in FILES if name.endswith((".su2", ".xdmf", ".unv", ".inp", "fluent.msh"))]


def read(path):
    return vem.read_mesh(path, thickness=1.0 if "plane" in path.name.lower() else None)


def summary(mesh):
    return mesh.n_cells, round(mesh.volume, 6), named_areas(mesh), mesh.region_names


@pytest.mark.parametrize("name", FILES)
def test_counts_volume_and_names(name):
    mesh, numbered = read(DATA / name), name.endswith(".xdmf")
    assert mesh.n_cells == CELLS[name.replace("-", ".").split(".")[0]]
    assert mesh.volume == pytest.approx(3)
    for boundary, x in zip(("#1", "#2") if numbered else ("inlet", "outlet"), (0, 3), strict=True):
        assert named_areas(mesh)[boundary] == pytest.approx(1)
        assert mesh.face_centroids[mesh.faces_named(boundary), 0] == pytest.approx(x)
    if not name.endswith((".su2", "fluent.msh")):
        cells = mesh.cells_named("#3" if numbered else "structured")
        assert mesh.cell_volumes[cells].sum() == pytest.approx(1)


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("name", TEXTS)
def test_text_in_any_encoding(tmp_path, name, encoding):
    path = save(tmp_path, {name: (DATA / name).read_text()}, ENCODINGS[encoding], str.upper)
    assert summary(read(path)) == summary(read(DATA / name))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "name", [name for name in FILES if name not in ("mixed.cgns", "plane.med")]
)
def test_damage_gives_an_error_or_a_valid_mesh(tmp_path, name):
    """A changed coordinate or name is undetectable, but no cell may vanish silently."""
    data, random, expected = source.load(DATA / name), np.random.default_rng(0), read(DATA / name)
    words = [b"", b"-1", b"0", b"7", b" ", b"\n", b"99999999", b"1e300", b"nan", b"\xff", b")"]
    for at in random.integers(len(data), size=25):
        changed = data[:at] + words[random.integers(len(words))] + data[at + random.integers(3) :]
        for damaged in (data[:at],) if name.endswith(".med") else (data[:at], changed):
            path = save(tmp_path, {name: damaged})
            try:
                mesh = read(path)
            except vem.MeshError as error:
                assert str(error).startswith(str(path))
            else:
                assert mesh.cell_volumes.min() > 0
                assert mesh.n_cells == expected.n_cells or name.endswith(".inp")  # it has no counts


def fluent(binary):
    """Return the sample mesh as Fluent writes it, with its inlet as a plane of symmetry."""

    def section(index, header, values, code):
        if not binary:
            text = " ".join(f"{value:x}" if code == "i" else str(value) for value in values)
            return f"({index} ({header})(\n{text}))\n".encode()
        start, end = f"({index + 3000} ({header})(", f")\nEnd of Binary Section {index + 3000})\n"
        return start.encode() + struct.pack(f"<{len(values)}{code}", *values) + end.encode()

    def faces(zone, rows, kind):
        others = [*sample.NEIGHBOURS, *[-1] * 12]
        records = [(*sample.FACES[i], others[i]) for i in rows]
        values = [v for loop, *cells in records for v in (len(loop), *np.add([*loop, *cells], 1))]
        return section(13, f"{zone:x} {rows[0] + 1:x} {rows[-1] + 1:x} {kind:x} 5", values, "i")

    return b"".join(
        [
            b'(0 "a comment ) with a bracket")(2 3)(12 (0 1 3 0))(12 (1 1 3 1 7))\n',
            section(10, "5 1 c 1 3", sample.POINTS.ravel(), "d"),
            faces(2, range(2), 2) + faces(10, range(2, 3), 7) + faces(11, range(3, 14), 3),
            b"(39 (10 symmetry left)())(39 (11 wall boundary 1)((a (b . #f))))(45 (1 fluid air)())",
        ]
    )


@pytest.mark.parametrize("binary", [False, True])
def test_fluent_polyhedra(tmp_path, binary):
    mesh = vem.read_mesh(save(tmp_path, {"a.cas": fluent(binary)}))
    assert summary(mesh) == (3, 2, {"left": 1, "boundary": 9}, ("air",))
    assert mesh.boundary_types == {"left": "symmetry"}
    walled = vem.read_mesh(save(tmp_path, {"a.cas": fluent(binary) + b"(45 (2 wall fins)())"}))
    assert len(walled.faces_named("fins")) == 4 and walled.topology.cell_components.max() == 2


def test_fluent_in_2d(tmp_path):
    text = """(2 2)(10 (1 1 5 1 2)(0 0 1 0 1 1 0 1 2 0))(12 (2 1 2 1 0)(3 1))
        (13 (3 1 1 2 2)(2 3 1 2))(13 (4 2 2 a 2)(4 1 1 0))
        (13 (5 3 6 3 2)(1 2 1 0 3 4 1 0 2 5 2 0 5 3 2 0))(45 (4 inlet in)())"""
    mesh = vem.read_mesh(save(tmp_path, {"a.msh": text}), thickness=2)
    assert mesh.cell_volumes == pytest.approx([2, 1]) and named_areas(mesh)["in"] == 2


def test_xdmf_with_tags_in_further_grids(tmp_path):
    def grid(kind, cells, tags=""):
        text = f'<DataItem Dimensions="{len(cells)} {len(cells[0])}">{sample.row(np.ravel(cells))}'
        values = f'<Attribute Center="Cell"><DataItem DataType="Int">{tags}</DataItem></Attribute>'
        return f'<Topology TopologyType="{kind}">{text}</DataItem></Topology>' + values * bool(tags)

    points = "<Geometry><DataItem>0 0 0 1 0 0 0 1 0 0 0 1 1 1 1</DataItem></Geometry>"
    grids = [
        points + grid("Tetrahedron", [[0, 1, 2, 3], [1, 2, 3, 4]]),
        grid("Tetrahedron", [[4, 3, 2, 1]], "5"),
        grid("Triangle", [[0, 1, 2]], "7"),
    ]
    text = f"<Xdmf><Domain>{''.join(f'<Grid>{g}</Grid>' for g in grids)}</Domain></Xdmf>"
    mesh = vem.read_mesh(save(tmp_path, {"a.xdmf": text}))
    assert mesh.cells_named("#5").tolist() == [1] and named_areas(mesh)["#7"] == 0.5


def test_a_missing_library_names_the_pip_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(vem.MeshError, match=r"jaxvem\[formats\]"):
        vem.read_mesh(DATA / "mixed.med")


def test_oversized_data_are_rejected_before_they_are_allocated(tmp_path, monkeypatch):
    monkeypatch.setattr(source, "MAX_BYTES", 10**8)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("x", (6 * 10**7, 3), "f8", chunks=True)
    item = '<Geometry><DataItem Format="HDF">a.h5:/x</DataItem></Geometry>'
    inputs = [
        {"a.msh.gz": gzip.compress(bytes(101 * 10**6), 1)},
        {"a.xdmf": f"<Xdmf><Domain><Grid><Topology/>{item}</Grid></Domain></Xdmf>"},
        {"a.inp": sample.ABAQUS + "*Nset, nset=a, generate\n1, 199999999\n"},
        sample.openfoam() | {"owner": "FoamFile { format ascii; }\n199999999{0}"},
    ]
    for files in inputs:
        path = save(tmp_path, files)
        tracemalloc.start()
        with pytest.raises(vem.MeshError, match=r"limit|does not hold|far more|too often"):
            vem.read_mesh(path)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 10**7
