"""After any edit of a case, --resume gives an uninterrupted run's files or names the bad key.

All the cases share one small mesh, and nearly all one compilation. A refusal needs none.
"""

import base64
import contextlib
import copy
import itertools
import json
import os
import shutil
import zlib
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

import jaxvem as vem
from jaxvem.cases.case import read_case
from jaxvem.cases.table import CaseError, Table
from jaxvem.cli import main
from jaxvem.cli.checkpoint import CaseRecord
from jaxvem.cli.resuming import load_resumption
from jaxvem.drivers.evolve import Evolution
from jaxvem.mesh.names import Regions
from tests.surfaces import binary_stl, box_triangles

DATA = Path(__file__).parents[1] / "data"
BASE = {
    "mesh": {"file": "mesh.vtu"},
    "physics": {"equations": "stokes", "viscosity": 0.1},
    "boundary": {
        "xmin": {"type": "inflow", "rate": {"file": "rate.csv"}},
        "xmax": {"type": "windkessel", "proximal": 1, "capacitance": 0.1, "distal": 5},
        "ymax": {"type": "velocity", "value": ["2 * t^2 * x * (1 - x)", 0, 0]},
        "*": {"type": "no-slip"},
    },
    "solver": {"method": "direct", "tolerance": 1e-10},
    "time": {"end": 0.5, "step": 0.1, "every": 2, "average_from": 0.15},
    "probes": {"p": [0.4, 0.4, 0.4]},
    "output": {"csv": "o.csv", "json": "o.json", "boundary": "wall.vtu", "series": "s.pvd"},
}
RATES = "t,q\n0,1\n0.3,3\n0.7,1\n"
UNIT_BOX, POINT = [[0, 0, 0], [1, 1, 1]], [0.5, 0.5, 0.5]
BALL = {"centre": [0, 0, 0], "radius": 1.4}
CUBES = {"mesh.file": None, "mesh.generator": "cubes", "mesh.n": 2}
CLOSED = dict.fromkeys(("boundary.xmin", "boundary.xmax", "boundary.ymax", "probes"))
CARREAU = {"type": "carreau", "zero": 2, "infinite": 1, "time": 1, "index": 0.5, "a": 3}
DRAG = {"type": "body-force", "value": ["-2 * u", 0, 0]}
FRAME = {"type": "rotation", "omega": [0, 0, "t"]}
WITH_TERMS = {"terms": {"a": DRAG | {"region": "left"}, "b": FRAME}}
WITH_TERMS |= {"mesh.file": "regions.vtu", "output.series": None}

# An edit sets dotted keys, or removes those with None. Here the refusal must name every key.
REFUSED = [
    {"version": 2},
    {"degree": 3},
    {"mesh.file": "finer.vtu"},
    CLOSED | {"mesh.file": str(DATA / "formats/plane.su2"), "mesh.thickness": 1},
    {"mesh.scale": 2},
    {"mesh.boundaries.zmin": "z < 1e-9 or y < 1e-9 and x < 0.5"},
    {"mesh.periodic": "z"},
    CUBES | {"mesh.n": 3},
    CUBES | {"mesh.box": [[0, 0, 0], [2, 1, 1]], "mesh.merge": True},
    CUBES | {"mesh.generator": "tetrahedra", "mesh.jitter": 0.1, "mesh.seed": 1},
    {"mesh": {"generator": "voronoi", "cells": 9, "lloyd": 1, "size": "1 + x"}},
    CLOSED | {"mesh.file": "regions.vtu", "mesh.region": "left"},
    CLOSED | {"mesh.file": "foam", "mesh.time": "constant"},
    {"mesh.cuts.c": "x + y + z - 2.4"},
    {"mesh.cuts.c.sphere": BALL},
    {"mesh.cuts.c.cylinder": {"point": [0, 0, 0], "axis": [0, 0, 1], "radius": 1.3}},
    {"mesh.cuts.c.box": {"lower": [-1, -1, -1], "upper": [2, 2, 0.8]}},
    {"mesh.cuts.c.outside.half_space": {"point": [0, 0, 0.1], "normal": [0, 0, 1]}},
    {"mesh.cuts.c.surface": {"file": "box.stl", "scale": 1.01}},
    {"mesh.cuts.c.voxels": {"file": "image.npy", "box": UNIT_BOX, "label": 1}},
    {"mesh.cuts.c.voxels": {"file": "image.npz", "key": "pores", "scale": 0.25}},
    {"mesh.cuts.c.voxels": {"file": "image.raw", "shape": [4, 4, 4], "dtype": "u1", "scale": 0.25}},
    {"mesh.splits.c": "x + y + z - 2.4"},
    {"mesh.refine": "x < 0.5"},
    {"mesh.cuts.c.union": ["z - 0.8", "z - 0.7"]},
    {"mesh.cuts.c.intersection": ["z - 0.8", "z - 0.7"]},
    {"physics.equations": "navier-stokes"},
    {"physics.viscosity": 1, "boundary.xmin.rate.scale": 2},
    {"physics.viscosity": "0.1 + 1e-9 * x"},
    {"physics.viscosity": CARREAU},
    {"physics.viscosity": {"type": "power-law", "consistency": 1, "index": 0.5}},
    {"physics.viscosity": {"type": "shear-dependent", "value": "1 + rate"}},
    {"physics.density": 2},
    {"physics.force": [0, 0, -1]},
    {"physics.resistance": 1},
    {"terms.a": DRAG, "terms.b": {"type": "stress", "value": [[0, "dudy", 0]] * 3}},
    {"terms.a": FRAME | {"centre": POINT}},
    {"boundary.xmin.rate": 1},
    {"boundary.xmin.rate.file": "other.csv"},
    {"boundary.xmin.rate.time_scale": 2},
    {"boundary.xmin.rate.file": "wide.csv", "boundary.xmin.rate.column": "b"},
    {"boundary.xmin.rate": {"file": "wide.csv", "column": 2, "decimal": "."}},
    *({f"boundary.xmax.{key}": 0.75} for key in ("proximal", "capacitance", "distal")),
    *({f"boundary.xmax.{key}": 0.75} for key in ("pressure", "initial", "backflow")),
    {"boundary.xmax": {"type": "outflow", "resistance": 1}},
    {"boundary.ymax.type": "traction"},
    {"boundary.ymax.value": ["2 * t^3 * x * (1 - x)", 0, 0]},
    {"boundary.ymin": {"type": "slip", "friction": 1}},
    {"solver.tolerance": 1e-12},
    {"solver.initial": "start.npz"},
    {"time.start": 0.1},
    {"time.end": 0.3},
    {"time.step": 0.05},
    {"time.order": 1},
    {"time.initial": [1, 0, 0]},
    {"time.every": 3},
    {"time.average_from": 0.25},
    {"probes.p": [0.6, 0.4, 0.4]},
    {"probes.q": POINT},
    {"output.series": "other.pvd"},
]
RESUMED = [
    {"time.end": 0.9},
    {"time.end": 1, "time.average_from": 0.75},
    {"time.end": 0.84, "time.average_from": 0.5},
    {"time.end": 0.45},
    CUBES | {"version": 1, "degree": 2, "physics.density": 1, "time.order": 2, "time.start": 0},
    {"boundary.xmax.pressure": 0, "boundary.xmin.rate": {"file": "same.csv", "scale": 1}}
    | {"boundary.ymax.value": ["2.0*(t**2)*x*(1-x)", 0, 0.0], "time.end": 0.7},
    {"output.csv": "a/o.csv", "output.json": "a/o.json", "output.boundary": "a/wall.vtu"}
    | {"output.vtu": "u.vtu", "output.solution": "u.npz", "output.plot": "plot.png"}
    | {"output.picture": "u.png", "output.normal": "y", "output.position": 0.3}
    | {"output.boundary_picture": "wall.png", "output.osi_picture": "osi.png"},
    {"output.checkpoint": "other.npz"},
    # Each of these needs a compilation, so they share one.
    {"time.end": 0.9, "time.every": 4, "output.boundary": None, "time.average_from": None}
    | {"probes.p": None, "probes.renamed": [0.4, 0.4, 0.4], "solver.method": "iterative"}
    | {"solver.max_newton_steps": 9, "solver.max_iterations": 300, "solver.restart": 50}
    | {"solver.smoothing": 2, "solver.strength": 0, "boundary.xmax.distal": "5.0"},
]


def edited(edit):
    case = copy.deepcopy(BASE)
    for key, value in edit.items():
        *parents, last = key.split(".")
        table = case
        for parent in parents:
            table = table.setdefault(parent, {})
        if value is None:
            table.pop(last, None)
        else:
            table[last] = copy.deepcopy(value)
    return case


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f'"{key}" = {toml(item)}' for key, item in value.items()) + "}"
    return json.dumps(value)


def write_case(folder, edit):
    lines = (f"{key} = {toml(value)}\n" for key, value in edited(edit).items())
    (folder / "c.toml").write_text("".join(lines))
    return folder / "c.toml"


def run(folder, edit, *flags):
    return main(["run", str(write_case(folder, edit)), "--quiet", *flags])


def leaves(value, keys=()):
    if not isinstance(value, dict):
        return [keys] * (value is not None)
    return [leaf for key, item in value.items() for leaf in leaves(item, (*keys, *key.split(".")))]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def numbers(path):
    """Return the results in an output file, without the solver's counts."""
    if path.suffix == ".json":
        results = json.loads(path.read_text())
        rows = [*results["boundaries"].values(), *results["probes"].values()]
        return [results["report"]["steps"], *(value for row in rows for value in row.values())]
    if path.suffix == ".pvd":
        return [float(entry.get("timestep")) for entry in ElementTree.parse(path).iter("DataSet")]
    if path.suffix == ".vtu":
        arrays = ElementTree.parse(path).find(".//CellData")
        return [decoded(array) for array in arrays if array.get("type") == "Float64"]
    if path.suffix == ".npz" and path.stem != "image":  # that one is an input
        saved = vem.load(path)
        return [getattr(saved, "final", saved).outputs.nodes]
    return [np.loadtxt(path, delimiter=",", skiprows=1)] if path.name == "o.csv" else []


def decoded(array):
    text = array.text.strip()  # a header of 32 bytes, and one compressed block
    return np.frombuffer(zlib.decompress(base64.b64decode(text[44:])))


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    regions = Regions.of({"left": np.arange(4)})
    replace(vem.cube_mesh(2), regions=regions).write(folder / "regions.vtu")
    vem.cube_mesh(2).write(folder / "mesh.vtu")
    shutil.copytree(DATA.parent / "released/5be4d09/openfoam", folder / "foam/constant/polyMesh")
    vem.cube_mesh(3).write(folder / "finer.vtu")
    (folder / "rate.csv").write_text(RATES)
    (folder / "same.csv").write_text("# A pulse\nZeit;Fluss\n0,0;1\n0,3;3\n0,7;1\n")
    (folder / "wide.csv").write_text("t;a;b\n0;1,200;1\n1;2,500;2\n")
    (folder / "other.csv").write_text(RATES.replace("3\n", "4\n"))
    (folder / "box.stl").write_bytes(binary_stl(box_triangles([-1, -1, -1], [2, 2, 0.8])))
    np.save(folder / "image.npy", (np.indices((4, 4, 4))[2] < 3).astype(int))
    np.savez(folder / "image.npz", pores=np.load(folder / "image.npy"))
    np.load(folder / "image.npy").T.astype("u1").tofile(folder / "image.raw")
    return folder


@pytest.fixture(scope="module")
def finished(inputs, tmp_path_factory):
    """Return the folder of the base case after its run, which ends between two outputs."""
    folder = shutil.copytree(inputs, tmp_path_factory.mktemp("finished") / "case")
    assert run(folder, {}) == 0
    vem.load(folder / "c.checkpoint.npz").final.save(inputs / "start.npz")
    shutil.copy(inputs / "start.npz", folder)
    return folder


@pytest.fixture
def folder(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "resumed")


@pytest.fixture
def fresh(inputs, finished, tmp_path):
    return shutil.copytree(inputs, tmp_path / "fresh")


@pytest.fixture(scope="module")
def check_unbroken(inputs, finished, tmp_path_factory):
    known = {"{}": finished}

    def check(folder, edit):
        if (key := json.dumps(edit)) not in known:
            known[key] = shutil.copytree(inputs, tmp_path_factory.mktemp("unbroken") / "case")
            assert run(known[key], edit) == 0
        for path in contents(known[key]):
            own = folder / path.relative_to(known[key])
            assert own.exists()
            for got, expected in zip(numbers(own), numbers(path), strict=True):
                np.testing.assert_allclose(got, expected, rtol=1e-7, atol=1e-7, err_msg=path.name)
        assert len(list(folder.glob("s_*"))) == len(list(known[key].glob("s_*")))
        assert not list(folder.glob(".*"))

    return check


def check_refused(folder, edit, keys, capsys):
    write_case(folder, edit)
    before = contents(folder)
    assert run(folder, edit, "--resume") == 2
    named = capsys.readouterr().err.splitlines()[-1].split(": ")[2].split(", ")
    assert set(keys) <= set(named) and contents(folder) == before


def name_of(edit):
    return " ".join(edit)[:60]


@pytest.mark.parametrize("edit", REFUSED, ids=name_of)
def test_an_edit_that_changes_the_past_is_refused_by_its_key(edit, folder, capsys):
    check_refused(folder, edit, map(".".join, leaves(edit)), capsys)


@pytest.mark.parametrize("edit", RESUMED, ids=name_of)
def test_any_other_edit_gives_the_uninterrupted_run(edit, folder, check_unbroken):
    assert run(folder, edit, "--resume") == 0
    check_unbroken(folder, edit)
    assert ("output.checkpoint" in edit) == (folder / "c.backup-1").exists()  # or began afresh


def test_every_key_of_a_case_file_is_edited(folder, monkeypatch):
    """Each table lists its keys by ``check_keys``, and reads its values by ``get``."""

    def kind(keys):
        named = keys[:1] in [("boundary",), ("probes",), ("terms",)] or keys[1:2] in [
            ("cuts",),
            ("boundaries",),
        ]
        place = 1 + (keys[0] == "mesh")
        keys = (*keys[:place], *keys[place + 1 :]) if named else keys
        return (*(key for key in keys[:-1] if key != "outside"), keys[-1])

    def check_keys(table, *keys, original=Table.check_keys):
        known.update(kind((*table.keys, key)) for key in keys)
        return original(table, *keys)

    def get(table, key, *rest, original=Table.get):
        known.update([] if key.isdecimal() else [kind((*table.keys, key))])
        return original(table, key, *rest)

    known, covered = set(), set()
    monkeypatch.setattr(Table, "check_keys", check_keys)
    monkeypatch.setattr(Table, "get", get)
    monkeypatch.setattr(vem.Mesh, "cut", lambda mesh, *_: mesh)
    for edit in [*REFUSED, *RESUMED, WITH_TERMS]:
        covered |= {kind(keys[:n]) for keys in leaves(edit) for n in range(1, len(keys) + 1)}
        with contextlib.suppress(CaseError):
            read_case(write_case(folder, edit))
    assert len(known) > 90
    assert known - covered == set()


@pytest.mark.parametrize(
    ("name", "other", "key"),
    [
        ("mesh.vtu", "finer.vtu", "mesh.file"),
        ("rate.csv", "other.csv", "boundary.xmin.rate.file"),
        ("s_00000.vtu", "s_00001.vtu", "output.series"),
    ],
)
def test_a_file_with_other_content_is_refused_by_its_key(name, other, key, folder, capsys):
    shutil.copy(folder / other, folder / name)
    check_refused(folder, {}, [key], capsys)


def test_a_surface_with_other_content_is_refused_by_its_key(folder, monkeypatch):
    case = read_case(write_case(folder, edit := {"mesh.cuts.c.surface": "box.stl"}))
    earlier = vem.load(folder / "c.checkpoint.npz")
    final, notes = replace(earlier.final, mesh=case.mesh), CaseRecord.of(case).as_json()
    monkeypatch.setattr(
        "jaxvem.cli.resuming.load", lambda _: replace(earlier, final=final, notes=notes)
    )
    (folder / "box.stl").write_bytes(binary_stl(box_triangles([-1, -1, -1], [2, 2, 0.7])))
    with pytest.raises(CaseError, match=r"c\.toml: mesh\.cuts\.c\.surface: The run"):
        load_resumption(read_case(write_case(folder, edit)))


@pytest.mark.parametrize(
    ("key", "value", "name", "old", "new"),
    [
        ("surface", ["parts/inlet.stl", "parts/wall.stl"], "parts/wall.stl", b"x 3 ", b"x 2.9 "),
        ("surface", "tube.vtp", "tube.mdl", b"inflow", b"inlet"),
        ("voxels.file", "bore.mhd", "bore.raw", b"\0\xff", b"\0\0"),
    ],
)
def test_a_change_in_any_file_of_a_shape_is_refused(
    key, value, name, old, new, folder, monkeypatch
):
    for part in "surfaces", "images":
        shutil.copytree(DATA / "geometry" / part, folder, dirs_exist_ok=True)
    (folder / "tube.mdl").write_text('<face id="1" name="inflow" />')
    mesh = {"generator": "cubes", "n": 8}
    edit = CLOSED | {"mesh": mesh, f"mesh.cuts.c.{key}": value}
    case, earlier = read_case(write_case(folder, edit)), vem.load(folder / "c.checkpoint.npz")
    final, notes = replace(earlier.final, mesh=case.mesh), CaseRecord.of(case).as_json()
    monkeypatch.setattr(
        "jaxvem.cli.resuming.load", lambda _: replace(earlier, final=final, notes=notes)
    )
    (folder / name).write_bytes((folder / name).read_bytes().replace(old, new))
    with pytest.raises(CaseError, match=rf"c\.toml: mesh\.cuts\.c\.{key}: The run"):
        load_resumption(read_case(write_case(folder, edit)))


@pytest.mark.parametrize(
    ("edit", "key"),
    [
        ({"terms.a.value": ["-2.0*(u)", 0.0, 0], "terms.b.centre": [0, 0, 0]}, None),
        ({"terms": {"b": FRAME, "a": DRAG | {"region": "left"}}}, None),
        ({"terms.a.value": ["-2 * v", 0, 0]}, "terms.a.value"),
        ({"terms.a.region": None}, "terms.a.region"),
        ({"mesh.file": "other.vtu"}, "terms.a.region"),
        ({"terms.b.omega": [0, 0, "2 * t"]}, "terms.b.omega"),
        ({"terms.b.centre": POINT}, "terms.b.centre"),
        ({"terms.b": None}, "terms.b.omega"),
    ],
)
def test_a_term_may_be_respelt_but_not_changed(edit, key, folder, capsys):
    regions = Regions.of({"left": np.arange(3)})
    replace(vem.cube_mesh(2), regions=regions).write(folder / "other.vtu")
    notes = CaseRecord.of(read_case(write_case(folder, WITH_TERMS))).as_json()
    replace(vem.load(path := folder / "c.checkpoint.npz"), notes=notes).save(path)
    if key is None:
        assert load_resumption(read_case(write_case(folder, WITH_TERMS | edit))) is not None
    else:
        check_refused(folder, WITH_TERMS | edit, [key], capsys)


def test_only_the_run_itself_may_overwrite_its_initial_solution(fresh, capsys):
    edit = {"solver.initial": "start.npz", "output.solution": "start.npz"}
    assert run(fresh, edit) == 0 and run(fresh, edit | {"time.end": 0.6}, "--resume") == 0
    start = vem.load(fresh / "start.npz")
    replace(start, arrays=start.arrays._replace(nodes=2 * start.arrays.nodes)).save(
        fresh / "start.npz"
    )
    check_refused(fresh, edit | {"time.end": 0.7}, ["solver.initial"], capsys)


@pytest.mark.parametrize("end", [0.17, 0.23, 0.45])
def test_a_shortened_last_step_is_taken_again(end, fresh, check_unbroken):
    assert run(fresh, {"time.end": end}) == 0 and run(fresh, {"time.end": 0.9}, "--resume") == 0
    check_unbroken(fresh, {"time.end": 0.9})


def test_a_later_end_that_changes_the_default_spacing_names_both_keys(folder, capsys):
    check_refused(folder, {"time.every": None, "time.end": 15}, ["time.every", "time.end"], capsys)


def test_a_new_probe_is_given_at_the_end_but_never_a_history(folder, fresh, capsys):
    edit = {"probes.q": POINT, "output.csv": None}
    assert run(folder, edit, "--resume") == 0
    velocity = json.loads((folder / "o.json").read_text())["probes"]["q"]["velocity"]
    np.testing.assert_allclose(velocity, vem.load(fresh / "start.npz").velocity(POINT))
    check_refused(folder, {"probes.q": POINT}, ["probes.q"], capsys)


def test_means_that_were_not_accumulated_are_refused(folder, capsys):
    assert run(folder, {"output.boundary": None, "time.average_from": None}, "--resume") == 0
    check_refused(folder, {}, ["output.boundary"], capsys)


def test_a_checkpoint_without_means_resumes_if_no_file_needs_them(folder, capsys):
    earlier = vem.load(path := folder / "c.checkpoint.npz")
    replace(earlier, observed=earlier.observed | {"integrals": {}}).save(path)
    for end in 0.7, 0.9:
        assert run(folder, {"output.boundary": None, "time.end": end}, "--resume") == 0
        printed = capsys.readouterr()
        assert "no TAWSS or OSI" in printed.err and "TAWSS" not in printed.out


def test_the_start_of_the_means_cannot_move_back_for_the_summary_either(folder, capsys):
    edit = {"output.boundary": None, "time.average_from": 0}
    check_refused(folder, edit, ["time.average_from"], capsys)


def test_distant_outputs_do_not_lengthen_the_segments(fresh, check_unbroken, monkeypatch):
    def counted(self, times, initial, capacity, original=Evolution.run):
        lengths.append((len(times) - 1, capacity))
        return original(self, times, initial, capacity)

    edit, lengths = {"time.every": 5, "time.end": 0.8}, []
    with monkeypatch.context() as patch:
        patch.setattr("jaxvem.cli.unsteady.MAX_SEGMENT_STEPS", 2)
        patch.setattr(Evolution, "run", counted)
        assert run(fresh, edit) == 0
    assert lengths == [(2, 2), (2, 2), (1, 2), (2, 2), (1, 2)]
    check_unbroken(fresh, edit)


@pytest.mark.parametrize("steps", [2, 3, 5])
def test_the_steps_before_a_failure_are_written(steps, fresh, monkeypatch, capsys):
    monkeypatch.setattr("jaxvem.cli.unsteady.MAX_SEGMENT_STEPS", 2)
    rate = f"sqrt(abs(t - 0.{steps + 1}) - 0.05)"  # NaN at the end of the next step
    edit = {"time.every": 5, "time.end": 0.8, "boundary.xmin.rate": rate}
    assert run(fresh, edit) == 2 and f"from t = 0.{steps} to" in capsys.readouterr().err
    assert vem.load(fresh / "c.checkpoint.npz").report.steps == steps


def test_a_new_run_backs_up_the_earlier_one(folder, check_unbroken, capsys):
    (folder / "s_00077.vtu").write_text("Not of the series.")
    before = contents(folder)
    for _ in range(2):
        assert run(folder, {"time.end": 0.2}) == 0
    assert str(folder / "c.backup-2") in capsys.readouterr().err
    kept = {path.name: data for path, data in contents(folder / "c.backup-1").items()}
    frames = [f"s_0000{number}.vtu" for number in range(3)]
    assert kept == {n: before[folder / n] for n in ("c.checkpoint.npz", "o.csv", "s.pvd", *frames)}
    (folder / "s_00077.vtu").unlink()
    check_unbroken(folder, {"time.end": 0.2})


@pytest.mark.parametrize("flags", [[], ["--resume"]])
def test_a_run_that_is_killed_at_any_moment_resumes(flags, folder, check_unbroken, monkeypatch):
    """Files change only by renaming, so it is stopped before each such call in turn."""
    edit = {"time.end": 0.7 if flags else 0.2}
    for moment in itertools.count():
        own, calls = shutil.copytree(folder, folder.with_name(str(moment))), itertools.count()

        def rename(old, new, calls=calls, moment=moment):
            if next(calls) == moment:
                raise KeyboardInterrupt
            os.replace(old, new)

        with monkeypatch.context() as patch:
            patch.setattr(Path, "rename", rename)
            patch.setattr(Path, "replace", rename)
            if run(own, edit, *flags) == 0:
                break
        if flags or moment > 0:  # or else the earlier run is still in place, and is past this end
            assert run(own, edit, "--resume") == 0
            check_unbroken(own, edit)
    assert moment > 10


@pytest.fixture
def unrecorded(folder):
    path = folder / "c.checkpoint.npz"
    replace(vem.load(path), notes="").save(path)
    return folder


@pytest.mark.parametrize("edit", RESUMED[:4], ids=name_of)
def test_a_checkpoint_without_a_record_resumes(edit, unrecorded, check_unbroken, capsys):
    assert run(unrecorded, edit, "--resume") == 0
    assert "has no record of its case" in capsys.readouterr().err
    check_unbroken(unrecorded, edit)


@pytest.mark.parametrize(
    ("edit", "key"),
    [
        ({"time.average_from": 0.16}, "time.average_from"),
        ({"time.average_from": None}, "time.average_from"),
        ({"time.step": 0.05}, "time.step"),
        ({"physics.viscosity": 0.1001}, "physics.viscosity"),
        ({"boundary.xmin.rate.file": "other.csv"}, "boundary.xmin.rate"),
        ({"boundary.xmax": {"type": "outflow"}}, "boundary.xmax.type"),
        ({"probes.p": [0.41, 0.4, 0.4]}, "probes.p"),
        ({"mesh.scale": 2}, "mesh"),
        ({"degree": 3}, "degree"),
        ({"terms.a": DRAG}, "terms.a"),
    ],
)
def test_a_checkpoint_without_a_record_is_checked_by_its_results(edit, key, unrecorded, capsys):
    check_refused(unrecorded, edit, [key], capsys)


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
@pytest.mark.parametrize(
    "name", ["o.csv", "o.json", "wall.vtu", "u.vtu", "u.npz", "plot.png", "u.png", "wall.png"]
)
def test_a_full_disk_names_the_output(name, folder, capsys):
    (folder / name).unlink(missing_ok=True)
    (folder / name).symlink_to("/dev/full")
    edit = {key: value for key, value in RESUMED[6].items() if value == name}
    assert run(folder, edit, "--resume") == 2
    assert f"Cannot write {folder / name}: No space left" in capsys.readouterr().err
