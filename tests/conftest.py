import os
import tempfile
from importlib.metadata import version
from pathlib import Path

import pytest

# Test meshes are tiny, so compiling is all the cost: skip LLVM's optimiser and share the results.
_flags = (
    "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true "
    "--xla_cpu_parallel_codegen_split_count=1 "
    "--xla_disable_hlo_passes=while-loop-invariant-code-motion,simplify-while-loops"
)
if version("jaxlib").startswith("0.9."):  # a third quicker; later releases abort on the first flag
    _flags += " --xla_cpu_use_fusion_emitters=false --xla_cpu_experimental_ynn_fusion_type="
os.environ.setdefault("XLA_FLAGS", _flags)
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="jaxvem-tests-")
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _cache.name
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # the workers share a GPU
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # each core has a process of its own
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
os.environ.setdefault("JAX_INCLUDE_FULL_TRACEBACKS_IN_LOCATIONS", "false")

import jax  # noqa: E402 (it reads the variables above)

import tests.flows  # noqa: E402, F401 (for its settings)
from jaxvem.compilation.caching import is_near_mapping_limit  # noqa: E402

QUICK = (
    *("cases/", "files/", "mesh/", "physics/", "polynomials/", "results/", "shapes/", "solvers/"),
    *(
        "space/",
        "element/",
        "compilation/test_caching",
        "compilation/test_tiles",
        "discrete/test_conditions",
    ),
)
NOT_QUICK = "mesh/reading/test_axisymmetry", "mesh/test_warped"


def pytest_itemcollected(item):
    name = item.path.relative_to(Path(__file__).parent).as_posix()
    if name.startswith(QUICK) and not name.startswith(NOT_QUICK):
        item.add_marker("quick")


@pytest.fixture(autouse=True, scope="module")
def _room_for_kernels():
    if is_near_mapping_limit():
        jax.clear_caches()  # the tests' own, which the library leaves alone


@pytest.fixture(scope="session")
def shared():
    """The folder of third-party meshes and reference values, beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "meshes").is_dir():
        pytest.skip("needs the third-party files in ../shared")
    return folder
