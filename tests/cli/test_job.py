"""These tests check the arguments with which a job is joined. None of them opens a socket."""

import jax
import pytest

from jaxvem.cli import main

SLURM = {
    "STEP_NODELIST": "gpu[07-09,12],big",
    "JOB_ID": 4097,
    "NTASKS": 8,
    "PROCID": 5,
    "LOCALID": 1,
}
EXPLICIT = ["--processes", "2", "--process-id", "0", "--coordinator"]


@pytest.fixture
def joined(monkeypatch):
    calls = []

    def initialize(*job, **options):
        calls.append((*job, options["coordinator_bind_address"]))
        assert options["cluster_detection_method"] == "deactivate"
        raise KeyboardInterrupt

    monkeypatch.setattr(jax.distributed, "initialize", initialize)
    monkeypatch.delenv("JAX_COORDINATOR_BIND_ADDRESS", raising=False)
    for name in SLURM:
        monkeypatch.delenv(f"SLURM_{name}", raising=False)
    return calls


def test_under_slurm_it_listens_on_the_first_node_alone_unless_asked(joined, monkeypatch):
    for name, value in SLURM.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    main(["run", "case.toml", "--distributed"])
    main(["run", "case.toml", "--distributed", "--listen", "[::]"])
    job = "gpu07:61441", 8, 5, [1]
    assert joined == [(*job, "gpu07:61441"), (*job, "[::]:61441")]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--distributed"], "needs a Slurm job step, but SLURM_STEP_NODELIST is not set"),
        ([*EXPLICIT, "localhost"], "a host and a port"),
        ([*EXPLICIT, "localhost:99999"], "a host and a port"),
        ([*EXPLICIT, ":1234"], "a host and a port"),
        ([*EXPLICIT, "[::1]"], "a host and a port"),
        ([*EXPLICIT, "localhost:1234", "--listen", "localhost:1"], "without a port"),
        (["--listen", "localhost"], "goes with"),
    ],
)
def test_a_job_that_cannot_be_joined_says_why(joined, capsys, flags, message):
    assert main(["run", "case.toml", *flags]) == 2
    assert message in capsys.readouterr().err and not joined
