"""These tests cover the command line and its case files."""

import json
import os
import re
import unicodedata

import numpy as np
import pytest

import jaxvem as vem
from jaxvem.cases.case import read_case
from jaxvem.cases.table import CaseError
from jaxvem.cli import main
from tests.flows import approx, mesh_of

CASE = """
[mesh]
generator = "cubes"
n = 3
[mesh.boundaries]
"entrée libre" = "x < 1e-9"
[physics]
equations = "stokes"
viscosity = 0.5
[boundary]
"entrée libre" = { type = "traction", value = [1, 0, "z - 0.5"] }
"*" = { type = "velocity", value = ["z * (1 - z)", 0, 0] }
[probes]
middle = [0.25, 0.5, 0.5]
[output]
vtu = "résultats 1/flow.VTU"
json = "flow.json"
solution = "flow.npz"
"""


@pytest.fixture
def case(tmp_path):
    path = tmp_path / "mon cas.TOML"
    path.write_text(CASE, encoding="utf-8")
    return path


def edited(path, old, new):
    assert old in CASE
    path.write_text(CASE.replace(old, new), encoding="utf-8")
    return str(path)


def test_poiseuille_flow_from_a_mesh_file_and_again_from_its_solution(case, capsys):
    mesh_of("cubes").write(case.with_name("ma grille.VTU"))
    assert main(["run", edited(case, 'generator = "cubes"\nn = 3', 'file = "ma grille.VTU"')]) == 0
    printed = capsys.readouterr()
    assert "Newton step 1" in printed.err and re.search(r"entrée libre +-0.1666667", printed.out)
    results = json.loads(case.with_name("flow.json").read_bytes())
    assert results["boundaries"]["xmax"]["flux"] == approx(1 / 6)
    assert results["boundaries"]["zmin"]["force"] == approx([0.5, 0, -0.5], abs=1e-8)
    assert results["probes"]["middle"]["velocity"] == approx([0.25, 0, 0], abs=1e-8)
    assert results["probes"]["middle"]["pressure"] == approx(0.75)
    assert vem.read_mesh(case.parent / "résultats 1" / "flow.VTU").n_cells == 27

    again = edited(case, "[probes]", '[solver]\ninitial = "flow.npz"\n[probes]')
    assert main(["run", again, "--quiet", "--json", str(case.with_name("again.json"))]) == 0
    assert json.loads(case.with_name("again.json").read_bytes())["report"]["newton_steps"] == 0
    assert capsys.readouterr().err == ""


def test_a_failed_or_interrupted_run_leaves_earlier_outputs_intact(case, capsys, monkeypatch):
    saved = case.with_name("flow.npz")
    saved.write_text("earlier")
    starved = "[solver]\nmax_iterations = 1\nmax_newton_steps = 1\n[probes]"
    assert main(["run", edited(case, "[probes]", starved), "--quiet"]) == 1
    assert "did not converge" in capsys.readouterr().err

    def interrupt(descriptor):
        raise KeyboardInterrupt

    monkeypatch.setattr(os, "fsync", interrupt)
    assert main(["run", edited(case, "n = 3", "n = 3"), "--quiet"]) == 130
    assert saved.read_text() == "earlier" and sorted(case.parent.iterdir()) == [saved, case]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("viscosity", "viscocity", "physics.viscocity: Unknown key. Did you mean 'viscosity'"),
        ("[probes]", "[probe]", "Did you mean 'probes'"),
        ('"traction"', '"Traction"', "boundary.\"entrée libre\".type.*Did you mean 'traction'"),
        ('"*"', "zmx", "boundary: .*Did you mean 'zmax'"),
        ('"*"', "zmax", "No condition covers"),
        ("viscosity = 0.5", "", "physics.viscosity: This key is missing"),
        ("viscosity = 0.5", "viscosity = 0,5", "line 9.*decimal point"),
        ("viscosity = 0.5", "viscosity = -1", "physics: The viscosity must be positive"),
        ("viscosity = 0.5", "viscosity = nan", "not a finite number"),
        ("(1 - z)", "(1 - t)", r'boundary."\*".value: The formula cannot use \'t\''),
        ("0.25, 0.5, 0.5", "2, 0.5, 0.5", "probes.middle: .* outside the mesh"),
        ("0.25, 0.5, 0.5", "0.5, 0.5", "three numbers, but has 2"),
        ("n = 3", "n = 3000", "mesh.n: That makes 27,000,000,000 cells"),
        ("n = 3", "n = 3\nlloyd = 2", "mesh.lloyd: Unknown key"),
        ('generator = "cubes"\nn = 3', 'file = "none.msh"', r"mesh.file: .*none\.msh.*no such"),
        ("x < 1e-9", "x < -1", "No boundary face"),
        ("flow.VTU", "flow.vtk", "output.vtu: .*needs the extension .vtu"),
        ("flow.json", "mon cas.TOML", "would replace an input"),
        ("flow.json", "mon cas.TOML/flow.json", "cannot be written"),
        ("[mesh]", "version = 2\n[mesh]", "reads version 1, not 2"),
        (CASE, "", "is empty"),
    ],
)
def test_bad_cases(case, capsys, old, new, message):
    assert main(["run", edited(case, old, new)]) == 2
    error = capsys.readouterr().err
    assert re.search(message, error) and str(case) in error and error.count("\n") == 1


def summary(path):
    case = read_case(path)
    return repr(case.flow), case.mesh.boundary, case.probes, case.outputs


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_case_files_as_editors_save_them(case, encoding):
    expected = summary(case)
    case.write_bytes(CASE.replace("\n", "\r\n").encode(encoding))
    assert summary(case) == expected


def test_accents_match_in_either_form_and_a_code_page_is_named(case):
    expected, name = summary(case), '"entrée libre" = {'
    edited(case, name, unicodedata.normalize("NFD", name))
    assert summary(case) == expected
    case.write_bytes(CASE.encode("cp1252"))
    with pytest.raises(CaseError, match=r"line 6.*Save the file as UTF-8"):
        read_case(case)


def test_damaged_case_files_give_only_messages(case):
    data, random, refused = CASE.encode(), np.random.default_rng(0), 0
    for place in random.integers(len(data), size=200):
        letter = random.choice(list(b'\0\n "[]{}=,.-*\\19ex\xff')).astype(np.uint8).tobytes()
        for damaged in data[:place], data[:place] + letter + data[place + 1 :]:
            case.write_bytes(damaged)
            try:
                read_case(case)
            except CaseError as error:
                assert str(case) in str(error)
                refused += 1
    assert refused > 300


def test_meshes_are_generated_converted_and_described(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert (
        main(
            ["mesh", "cubes", "a.vtu", "--n", "1", "2", "3", "--box", "0", "0", "0", "1", "2", "3"]
        )
        == 0
    )
    assert main(["mesh", "a.vtu", "b.vtu", "--scale", "2"]) == 0
    assert main(["info", "b.vtu"]) == 0
    printed = capsys.readouterr().out
    assert "6 cells" in printed and "Volume 48," in printed and re.search(r"xmax +6 +24\n", printed)
    assert re.search(r"degree 2 +303 ", printed)  # 24 points, 46 edges, 29 faces, 6 cells
    assert main(["mesh", "a.vtu", "a.vtu"]) == main(["mesh", "voronoi", "c.vtu"]) == 2


@pytest.mark.parametrize("name", ["cavity", "duct"])
def test_the_examples_are_written_once_and_are_valid(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert [main(["example", name]) for _ in range(2)] == [0, 2]
    assert read_case(tmp_path / f"{name}.toml").flow.convective
