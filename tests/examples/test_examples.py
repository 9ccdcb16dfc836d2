"""These tests run each script in examples/, and check its output against the physics."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

from jaxvem.cli import main

EXAMPLES = Path(__file__).parents[2] / "examples"
DUCT_RATE = 2 / 56.908  # the flow rate of a square duct, from its Fourier series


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


def test_neural_closure(run):
    values = run("neural_closure", "60")
    assert values["Viscosity there over that at rest"] < 0.5
    assert values["Largest relative error in the viscosity"] < 0.05


def test_gradient(run):
    values = run("gradient")
    assert values["Per unit of viscosity"] == pytest.approx(-values["Flow rate"])
    # The rate goes with the fourth power of the size, and the square duct has two equal sides.
    assert values["Per unit of height"] == pytest.approx(2 * values["Flow rate"], rel=1e-2)


def test_optimisation(run):
    assert run("optimisation")["Fraction of the flow"] == pytest.approx(0.3, abs=1e-3)


def test_pressure_drop(run):
    slow, fast = run("pressure_drop", "--quick").values()
    # Poiseuille's law. The octagon of the quick mesh has four fifths of the circle's area squared.
    assert slow == pytest.approx(0.01702 / 0.8, rel=0.05) and 4 < fast / slow < 4.2
    assert Path("pressure-drop.png").exists() and Path("elbow.png").exists()


@pytest.mark.parametrize("options", [[], ["--periodic"]])
def test_permeability(options, tmp_path, monkeypatch):
    """Check round pores along x against Poiseuille's law, in an image that is not a cube."""
    centres = (np.indices((24, 40, 40)) + 0.5) / 40 - 0.5
    np.save(tmp_path / "image.npy", np.hypot(*centres[1:]) < 0.4)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["permeability", "image.npy", "--quick", *options])
    tensor = runpy.run_path(str(EXAMPLES / "permeability.py"))["tensor"]
    exact = np.pi * 0.4**4 / 8
    assert abs(tensor - np.diag([exact, 0, 0])).max() < 0.05 * exact and Path("pores.png").exists()


def test_lattice(run):
    values = run("lattice", "--quick")
    assert values["Permeability 1"] > 1.05 * values["Permeability 0"]
    assert values["Porosity 1"] == pytest.approx(0.5, abs=1e-3)


def test_artery(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["example", "artery", "--quick"]) == 0 and main(["run", "artery.toml"]) == 0
    last = np.genfromtxt("artery-results.csv", delimiter=",", names=True)[-1]
    assert last["flux_at_inlet"] == pytest.approx(-4.2e-6) and last["t"] == 0.06
    assert last["flux_at_internal"] / 4.2e-6 == pytest.approx(2 / 3, abs=0.03)
    assert Path("artery-shear.png").exists()


def test_resistances(run):
    assert run("resistances", "--quick")["Fraction in the internal branch"] == pytest.approx(
        0.75, abs=1e-3
    )


def test_every_example_is_tested():
    assert {f"test_{path.stem}" for path in EXAMPLES.glob("*.py")} <= set(globals())
