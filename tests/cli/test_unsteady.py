import csv
import json
from xml.etree import ElementTree

import numpy as np
import pytest

import jaxvem as vem
from jaxvem.cases.case import read_case
from jaxvem.cli import main

CASE = """
mesh = { generator = "cubes", n = [3, 8, 1], box = [[0, 0, 0], [1, 1, 0.25]] }
time = { end = 2, step = 0.05, every = 8, average_from = 1 }
probes.middle = [0.5, 0.5, 0.1]

[physics]
equations = "stokes"
viscosity = 1
density = 1e-3

[boundary]
xmin = { type = "inflow", rate = "0.25 * (1 + sin(2 * pi * t))" }
xmax = { type = "windkessel", proximal = 2, capacitance = 0.05, distal = 10 }
ymin.type = "no-slip"
ymax.type = "no-slip"
"*".type = "symmetry"

[output]
series = "out/a & b.pvd"
csv = "out/table.csv"
plot = "out/table.png"
boundary = "out/walls.vtu"
boundary_picture = "out/walls.png"
json = "out/results.json"
"""


def run(folder, *flags, text=CASE):
    folder.mkdir(exist_ok=True)
    (folder / "case.toml").write_text(text)
    return main(["run", str(folder / "case.toml"), *flags])


def table(folder):
    rows = list(csv.DictReader((folder / "out/table.csv").read_text().splitlines()))
    return {name: np.array([float(row[name]) for row in rows]) for name in rows[0]}


def test_a_run_that_is_interrupted_and_resumed_gives_a_windkessels_response(
    tmp_path, monkeypatch, capsys
):
    whole, broken = tmp_path / "whole", tmp_path / "broken"
    assert run(whole) == 0
    assert (
        "step 40 of 40" in (printed := capsys.readouterr()).err and "Reynolds number" in printed.out
    )
    t, pressure = table(whole)["t"], table(whole)["pressure at xmax"]
    wave = 2.5 / (1 + 1j * np.pi)
    capacitor = 2.5 + (wave * np.exp(2j * np.pi * t)).imag - (2.5 + wave.imag) * np.exp(-2 * t)
    assert abs(pressure - capacitor - 0.5 * (1 + np.sin(2 * np.pi * t))).max() < 0.05

    save, calls = vem.Run.save, iter(range(99))

    def interrupted(self, path):  # between the other outputs and the checkpoint
        if next(calls) == 2:
            raise KeyboardInterrupt
        save(self, path)

    monkeypatch.setattr(vem.Run, "save", interrupted)
    assert run(broken) == 130
    (broken / "out/.table.csv.0123.partial").write_text("t,")
    assert run(broken, "--resume") == 0
    names = [sorted(path.name for path in (folder / "out").iterdir()) for folder in (whole, broken)]
    assert names[0] == names[1] and len(names[0]) == 11
    for name in "table.csv", "a & b.pvd", "walls.vtu", "results.json":
        assert (whole / "out" / name).read_bytes() == (broken / "out" / name).read_bytes()
    entries = list(ElementTree.parse(whole / "out/a & b.pvd").iter("DataSet"))
    assert [float(entry.get("timestep")) for entry in entries] == pytest.approx(
        [0.4, 0.8, 1.2, 1.6, 2]
    )
    assert json.loads((whole / "out/results.json").read_text())["report"]["steps"] == 40

    vtk = pytest.importorskip("vtk")
    reader = vtk.vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(whole / "out/walls.vtu"))
    reader.Update()
    shear = reader.GetOutput().GetCellData().GetArray("wall shear magnitude")
    assert shear.GetRange()[1] == pytest.approx(6, rel=0.01)

    assert run(broken, "--resume", text=CASE.replace("step = 0.05", "step = 0.04")) == 2
    assert "time.step: The run in" in capsys.readouterr().err


def test_a_flow_that_reverses_has_its_exact_tawss_and_osi(tmp_path, capsys):
    """The flow is nearly Poiseuille's, with the wall shear 3 + 6 sin 2πt."""
    text = CASE.replace("(1 + sin", "(0.5 + sin").replace("boundary_picture", "osi_picture")
    text = text.replace("end = 2,", "end = 1.52,").replace("from = 1", "from = 0.52")
    assert run(tmp_path, text=text) == 0 and (tmp_path / "out/walls.png").exists()
    tawss = 1 + 6 * np.sqrt(3) / np.pi
    osi, results = (1 - 3 / tawss) / 2, json.loads((tmp_path / "out/results.json").read_text())
    wall = results["boundaries"]["ymin"]
    assert results["averaged"] == {"start": 0.52, "end": 1.52}
    assert [wall["tawss"], wall["max_tawss"]] == pytest.approx([tawss] * 2, rel=0.01)
    assert [wall["osi"], wall["max_osi"]] == pytest.approx([osi] * 2, abs=0.003)
    table = capsys.readouterr().out.split("Wall shear from t = 0.52 to 1.52\n")[1]
    rows = {name: values for name, *values in map(str.split, table.splitlines())}
    assert list(map(float, rows["ymin"])) == pytest.approx([tawss, tawss, osi, osi], rel=0.02)


def test_the_command_averages_as_python_does(tmp_path):
    """The window is no period, and starts inside a step. The run is resumed from a short step."""
    text = CASE.replace("from = 1", "from = 0.12").replace('plot = "out/table.png"', "")
    text = text.replace('boundary_picture = "out/walls.png"', "")
    assert run(tmp_path, text=text.replace("end = 2,", "end = 0.42,")) == 0
    assert run(tmp_path, "--resume", text=text.replace("end = 2,", "end = 0.62,")) == 0
    found = json.loads((tmp_path / "out/results.json").read_text())["boundaries"]
    case = read_case(tmp_path / "case.toml")
    whole = vem.evolve(
        case.flow_at, vem.Space(case.mesh), case.timing.times, observe=vem.observe_walls
    )
    walls = whole.wall_averages(0.12)
    assert found["ymin"]["tawss"] == pytest.approx(float(walls.mean_tawss("ymin")), rel=1e-7)
    assert found["zmin"]["max_tawss"] == found["zmin"]["max_osi"] == 0


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("step = 0.05", "step = 0", "time.step: This must be positive"),
        ("end = 2", "end = 0", "time.end: This must be after the start"),
        ("2 * pi * t", "x", "boundary.xmin.rate: The formula cannot use 'x'"),
        ("distal = 10", "distal = -1", "boundary.xmax: A Windkessel's distal must be positive"),
        ("time = {", "# {", "is an output of a case with a [time] table"),
        (
            "viscosity = 1",
            'viscosity = { type = "carreau", zero = 1 }',
            "viscosity.infinite: This key is missing",
        ),
        ("out/walls.vtu", "out/a & b_00003.vtu", "would replace"),
    ],
)
def test_bad_unsteady_cases_name_their_key(old, new, message, tmp_path, capsys):
    assert run(tmp_path, text=CASE.replace(old, new)) == 2
    assert message in capsys.readouterr().err
