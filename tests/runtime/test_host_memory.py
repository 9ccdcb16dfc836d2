import mmap

import pytest

from jaxvem.runtime.host_memory import free_host_memory, host_memory

V1, V2 = "memory.limit_in_bytes", "memory.max"


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/", {V2: 1000}),
        ("0::/job/step", {"job/" + V2: 1000, "job/step/" + V2: "max"}),
        ("5:cpu:/a\n4:memory:/slurm/job", {"memory/" + V1: 2**63, "memory/slurm/job/" + V1: 1000}),
        ("4:memory:/docker/abc", {"memory/" + V1: 1000}),
    ],
)
def test_cgroups(tmp_path, membership, files):
    files = {f"sys/fs/cgroup/{name}": limit for name, limit in files.items()}
    for name, text in (files | {"proc/self/cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert host_memory(tmp_path) == 1000


def test_slurm(tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "0")
    assert host_memory(tmp_path) > 1e8
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "10")
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "4")
    assert host_memory(tmp_path) == 40 * 2**20
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "30")
    assert host_memory(tmp_path) == 30 * 2**20


@pytest.mark.parametrize(("limit", "free"), [("RLIMIT_AS", 100), ("RLIMIT_DATA", 500), (None, 800)])
def test_what_the_process_holds_is_not_free(tmp_path, monkeypatch, limit, free):
    resource, most = pytest.importorskip("resource"), 1000 * mmap.PAGESIZE
    files = {"proc/self/statm": "900 200 50 10 0 500 0", f"sys/fs/cgroup/{V2}": most}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(f"{text}\n")
    limits = {getattr(resource, limit): most} if limit else {}
    monkeypatch.setattr(resource, "getrlimit", lambda k: [limits.get(k, resource.RLIM_INFINITY)])
    assert free_host_memory(tmp_path) == free * mmap.PAGESIZE
    assert (host_memory() == most) == bool(limit)
