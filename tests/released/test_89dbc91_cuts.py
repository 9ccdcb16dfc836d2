"""A run on a mesh that commit 89dbc91 cut by a surface and a sphere can still be continued."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import jaxvem as vem
from jaxvem.cli import main

FOLDER = Path(__file__).parent / "89dbc91"


@pytest.fixture
def case(tmp_path, monkeypatch):
    for name in "recut.toml", "recut.checkpoint.npz", "corner.obj":
        shutil.copy(FOLDER / name, tmp_path)
    monkeypatch.chdir(tmp_path)
    path = Path("recut.toml")
    path.write_text(path.read_text().replace("end = 0.2", "end = 0.3"))
    return path


def test_it_resumes_on_its_own_mesh(case):
    before = vem.load("recut.checkpoint.npz").final.mesh
    assert main(["run", "recut.toml", "--resume"]) == 0
    after = vem.load("recut.checkpoint.npz")
    assert len(after.times) == 4 and np.array_equal(after.final.mesh.points, before.points)


@pytest.mark.parametrize(
    ("old", "new"),
    [("radius = 0.4", "radius = 0.401"), ("1.1", "1.101"), ("lloyd = 2", "lloyd = 3")],
)
def test_another_mesh_is_refused(case, old, new, capsys):
    case.write_text(case.read_text().replace(old, new))
    assert main(["run", "recut.toml", "--resume"]) == 2 and "mesh" in capsys.readouterr().err
