import json
import subprocess
import sys
from pathlib import Path

import numpy as np

from jaxvem.space.partitioning import partition
from tests.flows import mesh_of


def facts_from(program):
    command, root = [sys.executable, "-m", f"tests.drivers.{program}"], Path(__file__).parents[2]
    result = subprocess.run(command, cwd=root, capture_output=True, text=True, timeout=1800)
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


def test_patches_on_three_devices_match_one():
    facts = facts_from("sharded_patches")
    assert facts["solution"] < 1e-7
    assert abs(facts["iterations"][1] - facts["iterations"][0]) <= 2 and facts["iterations"][0] < 50


def test_four_devices_match_one():
    facts = facts_from("sharded")
    assert facts["converged"] and facts["solution"] < 1e-9 and facts["gradient"] < 1e-9
    assert facts["tangent"] < 1e-9 and "on one device" in facts["direct"]
    assert abs(facts["iterations"][1] / facts["iterations"][0] - 1) <= 0.1
    assert facts["share"] < 1.5 / 4
    assert (facts["exported_devices"], facts["callbacks"]) == (4, 0)


def test_every_pair_of_features_works_together():
    facts = facts_from("everything")
    assert facts["divergence"] < 1e-12 and facts["imbalance"] < 1e-13 and facts["saved"] == 0
    assert facts["solvers"] < 1e-7 and facts["modes"] < 1e-7
    assert facts["derivative"] < 1e-5


def test_partitions_are_balanced_and_compact():
    mesh = mesh_of("cubes")
    partitions = partition(mesh.topology, mesh.cell_centroids, 3)
    assert sorted(np.concatenate(partitions)) == list(range(27))
    for cells in partitions:
        assert len(cells) == 9 and np.ptp(mesh.cell_centroids[cells], axis=0).prod() < 0.2
