import subprocess
import sys
import tracemalloc

import numpy as np
import pytest

from jaxvem.cli import main
from jaxvem.mesh import cube_mesh, tetra_mesh, voronoi_mesh
from jaxvem.mesh.generators import memory
from jaxvem.mesh.generators.structured import UNIT_BOX, as_box


def peak_memory(make):
    tracemalloc.start()
    try:
        make()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("make", "estimate"),
    [
        (lambda: cube_mesh(16), memory.lattice_bytes([16] * 3, False)),
        (lambda: cube_mesh((60, 60, 1)), memory.lattice_bytes([60, 60, 1], False)),
        (lambda: tetra_mesh(10, jitter=0.1), memory.lattice_bytes([10] * 3, True)),
        (lambda: voronoi_mesh(2000), memory.voronoi_bytes(2000, as_box(UNIT_BOX))),
    ],
)
def test_the_estimates_are_near_the_peaks(make, estimate):
    assert 0.65 < peak_memory(make) / estimate < 1.05  # Qhull's memory is not traced


@pytest.mark.parametrize(
    "make",
    [
        lambda: cube_mesh(10**7),  # the count of cells overflows 64 bits
        lambda: cube_mesh((1, 1, np.iinfo(np.int64).max)),
        lambda: tetra_mesh(5000),
        lambda: voronoi_mesh(10**12, size=lambda x: 1 + x[0]),
    ],
)
def test_a_mesh_too_large_for_any_machine_is_refused_before_it_is_generated(make):
    def refused():
        with pytest.raises(MemoryError, match=r"cells needs about [\d,.]+ GB.*fewer cells"):
            make()

    assert peak_memory(refused) < 1e6


def test_explicit_seeds_and_the_command_respect_the_limit(monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(memory, "free_host_memory", lambda: 1e6)
    assert cube_mesh(5).n_cells == 125
    with pytest.raises(MemoryError, match="1,000 cells"):
        voronoi_mesh(np.random.default_rng(0).random((1000, 3)))
    assert main(["mesh", "cubes", str(tmp_path / "a.vtu"), "--n", "10"]) == 1
    assert "1,000 cells needs" in capsys.readouterr().err and not list(tmp_path.iterdir())


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces this limit")
def test_a_limit_on_the_address_space():
    program = (
        "import resource, jaxvem; pages = int(open('/proc/self/statm').read().split()[0]); "
        "resource.setrlimit(resource.RLIMIT_AS, [pages * resource.getpagesize() + 10**8] * 2); "
        "print(jaxvem.cube_mesh(20).n_cells); jaxvem.cube_mesh(40)"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout == "8000\n" and "64,000 cells needs about 0.3 GB" in done.stderr
