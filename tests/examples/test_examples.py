"""Each script in examples/ runs, and prints what the physics says it should."""

import runpy
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"
DUCT_RATE = 2 / 56.908  # of a square duct, from its Fourier series


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    def printed(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        runpy.run_path(str(EXAMPLES / f"{name}.py"))
        lines = [line.split(": ") for line in capsys.readouterr().out.splitlines()]
        return {words[0]: float(words[1]) for words in lines if "(" not in words[0]}

    return printed


def test_first_solve(run):
    values = run("first_solve", "30")
    assert -0.3 < values["u at the centre"] < -0.1 and values["Drag on the lid"] < 0
    assert Path("cavity.vtu").exists()


def test_mesh_from_file(run):
    values = run("mesh_from_file")
    assert values["Flow in"] == pytest.approx(values["Flow out"], rel=1e-12)
    assert values["Flow out"] == pytest.approx(DUCT_RATE, abs=5e-3) and Path("duct.png").exists()


def test_gradient(run):
    values = run("gradient")
    assert values["Per unit of viscosity"] == pytest.approx(-values["Flow rate"])
    # The rate goes with the fourth power of the size, and the square duct has two equal sides.
    assert values["Per unit of height"] == pytest.approx(2 * values["Flow rate"], rel=1e-2)


def test_optimisation(run):
    assert run("optimisation")["Share of the flow"] == pytest.approx(0.3, abs=1e-3)


def test_every_example_is_tested():
    assert {f"test_{path.stem}" for path in EXAMPLES.glob("*.py")} <= set(globals())
