"""These tests run a job of two processes, in a network namespace that has only loopback."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import jaxvem as vem
from jaxvem.cli import main
from tests.flows import cavity, relative, space_of

CASE = """
mesh = { generator = "cubes", n = 3 }
physics = { equations = "navier-stokes", viscosity = 0.05 }
boundary = { zmax = { type = "velocity", value = [1, 0, 0] }, "*" = { type = "no-slip" } }
solver = { tolerance = 1e-12 }
output = { solution = "flow.npz", json = "flow.json" }
"""
ISOLATED = ["unshare", "--net", "--map-root-user"]


def job(folder, *arguments):
    if not shutil.which("unshare") or subprocess.run([*ISOLATED, "true"]).returncode:
        pytest.skip("needs a network namespace, since gloo picks its own address")
    (folder / "case.toml").write_text(CASE)
    command = [*ISOLATED, sys.executable, Path(__file__).with_name("two_processes.py"), *arguments]
    result = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


def test_two_processes_give_the_solution_of_one_and_one_writes(tmp_path):
    facts = job(tmp_path)
    assert facts["statuses"] == [0, 0], facts
    assert "2 devices" in facts["errors"][0]
    assert ["Converged" in text for text in facts["outputs"]] == [True, False]
    alone = vem.solve(cavity(0.05), space_of("cubes"), tolerance=1e-12)
    assert relative(vem.load(tmp_path / "flow.npz").dofs, alone.dofs) < 1e-9


@pytest.mark.parametrize("victim", [0, 1])
def test_when_one_is_killed_the_other_fails_and_writes_nothing(tmp_path, victim):
    facts = job(tmp_path, str(victim))
    assert facts["statuses"][victim] == -9 and facts["statuses"][1 - victim] not in (0, None), facts
    assert [path.name for path in tmp_path.iterdir()] == ["case.toml"]


def test_a_job_is_joined_only_when_it_is_described_in_full(capsys):
    assert main(["run", "case.toml", "--processes", "2"]) == 2
    assert "--coordinator" in capsys.readouterr().err
