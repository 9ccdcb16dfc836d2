import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxvem.compilation import caching, disk, routine
from jaxvem.element.scheme import Scheme
from jaxvem.element.terms import Continuation
from jaxvem.solvers.report import Report
from tests.lowering import compilations


@pytest.fixture
def traces(tmp_path, monkeypatch):
    monkeypatch.setattr(disk, "folder", lambda: tmp_path)
    monkeypatch.setattr(caching, "_routines", {})
    monkeypatch.setattr(caching, "_jitted", [])
    return []


def in_a_new_process(traces, *arguments, host=False):
    """Call a function that JAX has not seen, with no routine loaded in memory."""
    caching._routines.clear()

    @caching.cached_jit("scheme")
    def function(x, scheme):
        traces.append(scheme)
        if host:
            x = jax.pure_callback(np.negative, x, x)
        root = jnp.linalg.cholesky(getattr(scheme, "degree", 1) * jnp.diag(x))
        return Continuation(root, None), Report.empty()

    return function(*arguments)


def test_a_program_is_traced_once_and_serves_other_values(traces):
    first = in_a_new_process(traces, np.ones(2), Scheme(4))
    second = in_a_new_process(traces, np.full(2, 9.0), Scheme(4))
    assert len(traces) == 1
    assert type(second[0]) is Continuation and type(second[1]) is Report
    np.testing.assert_allclose([first[0][0], second[0][0]], [2 * np.eye(2), 6 * np.eye(2)])


def test_whatever_a_trace_depends_on_is_in_its_key(traces, monkeypatch):
    in_a_new_process(traces, np.ones(2), Scheme(4))
    assert in_a_new_process(traces, np.ones(2), Scheme(9))[0][0][0, 0] == 3
    in_a_new_process(traces, np.ones(3), Scheme(4))
    in_a_new_process(traces, np.ones(2, np.float32), Scheme(4))
    with jax.default_matmul_precision("bfloat16"):
        in_a_new_process(traces, np.ones(2), Scheme(4))
    monkeypatch.setattr(routine, "_installation", lambda: ["other source"])
    in_a_new_process(traces, np.ones(2), Scheme(4))
    assert len(traces) == 6


@pytest.mark.parametrize("which", [0, 1])
def test_a_damaged_file_is_written_again(which, traces, tmp_path):
    in_a_new_process(traces, np.ones(2), Scheme(4))
    file = sorted((tmp_path / disk.TRACES).iterdir())[which]
    whole = file.read_bytes()
    for damaged in b"", whole[:-9], whole[:-1] + b"?":
        file.write_bytes(damaged)
        for _ in range(2):
            assert in_a_new_process(traces, np.ones(2), Scheme(4))[0][0][0, 0] == 2
    assert len(traces) == 4


def test_a_derivative_is_traced_once_too(traces):
    def gradient(x):
        return jax.grad(lambda x: in_a_new_process(traces, x, Scheme(4))[0][0].sum())(x)

    np.testing.assert_allclose(gradient(np.ones(2)), 1)
    first = len(traces)
    np.testing.assert_allclose(gradient(np.full(2, 4.0)), 0.5)
    assert len(traces) == first


def test_functions_and_calls_to_the_host_are_not_cached(traces, tmp_path):
    assert in_a_new_process(traces, np.full(2, 4.0), np.sin)[0][0][0, 0] == 2
    assert in_a_new_process(traces, -np.ones(2), Scheme(4), host=True)[0][0][0, 0] == 2
    assert {path.suffix for path in (tmp_path / disk.TRACES).iterdir()} <= {".json"}


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux limits the memory mappings.")
def test_near_the_limit_of_mappings_only_the_librarys_kernels_are_dropped(traces, monkeypatch):
    @caching.cached_jit()
    def ours(x):
        return 2 * x

    users = jax.jit(lambda x: x + x)
    with compilations() as names:
        for fraction in 1.0, 1.0, 0.0:
            monkeypatch.setattr(caching, "MAX_MAPPING_FRACTION", fraction)
            caching.evict_kernels_if_needed()
            assert float(ours(np.ones(()))) == float(users(np.ones(()))) == 2
    assert ["jaxvem" in name for name in names] == [True, False, True]
