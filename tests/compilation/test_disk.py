"""These tests check the disk cache when its files are damaged or cannot be written."""

import errno
import os
import subprocess
import sys
import time
import warnings
import zlib
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache.compilation_cache import reset_cache

import jaxvem as vem
from jaxvem.cli import main
from jaxvem.compilation import disk, notices

DAMAGE = {
    "empty": lambda data: b"",
    "truncated": lambda data: data[: len(data) // 2],
    "garbage": lambda data: np.random.default_rng(0).bytes(len(data)),
    "compressed garbage": lambda data: zlib.compress(b"no kernel" * 9),
}


@pytest.fixture
def cache(tmp_path, monkeypatch):
    """Yield an empty cache folder, and make a command compile two kernels of one name."""

    def compile_kernels(options):
        for n in 2, 3:
            assert float(jax.jit(lambda x: (2 * x).sum())(np.ones(n))) == 2 * n

    monkeypatch.setattr("jaxvem.cli.meshes.info", compile_kernels)
    options = {
        "jax_compilation_cache_dir": str(tmp_path / "cache"),
        "jax_persistent_cache_min_compile_time_secs": 0,
    }
    before = {name: jax.config.values[name] for name in options}
    for values in options, before:
        for name, value in values.items():
            jax.config.update(name, value)
        reset_cache()
        if values is options:
            yield tmp_path / "cache"


def run_command():
    with warnings.catch_warnings(action="error"):
        assert main(["info", "mesh"]) == 0


@pytest.mark.parametrize("kind", DAMAGE)
def test_a_damaged_kernel_is_replaced_in_silence(kind, cache, capsys):
    run_command()
    entry, _ = cache.glob("*-cache")
    entry.write_bytes(damaged := DAMAGE[kind](entry.read_bytes()))
    run_command()
    assert entry.read_bytes() != damaged
    repaired = entry.stat().st_mtime_ns
    run_command()
    assert entry.stat().st_mtime_ns == repaired and len(list(cache.glob("*-cache"))) == 2
    assert not capsys.readouterr().err


def test_a_full_cache_is_reported_once_and_keeps_no_half_entry(cache, capsys, monkeypatch):
    def write_half(path, data, write=Path.write_bytes):
        write(path, data[:9])
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", write_half)
    run_command()
    (line,) = capsys.readouterr().err.splitlines()
    assert str(cache) in line and "No space left" in line and not list(cache.iterdir())


def test_a_cache_folder_that_cannot_be_made_stops_nothing(cache):
    cache.write_text("A file is in the way.")
    run_command()
    assert cache.read_text() == "A file is in the way."


def test_the_oldest_files_go_first_and_the_users_own_stay(cache, monkeypatch):
    (cache / disk.TRACES).mkdir(parents=True)
    names = "jit_mine-0-cache", "jit_jaxvem_a-1-cache", f"{disk.TRACES}/b", "jit_jaxvem_c-2-cache"
    for age, name in enumerate(names):
        (cache / name).write_bytes(bytes(100))
        os.utime(cache / name, (age, age))
    monkeypatch.setattr(disk, "MAX_BYTES", 150)
    vem.setup()
    assert [(cache / name).exists() for name in names] == [True, False, False, True]


def test_setup_gives_double_precision_and_a_silent_cache(tmp_path):
    program = "import jax, jaxvem; jaxvem.setup(); print((jax.numpy.ones(2) + 1).dtype)"
    settings = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "TF_"))}
    for _ in range(2):
        done = subprocess.run(
            [sys.executable, "-c", program],
            capture_output=True,
            env=settings | {"XDG_CACHE_HOME": str(tmp_path), "JAX_PLATFORMS": "cpu"},
        )
        assert (done.stdout.strip(), done.stderr) == (b"float64", b"")
        assert list((tmp_path / "jaxvem").glob("*-cache"))


@pytest.mark.parametrize(("tracing", "running", "lines"), [(1.5, 0, 1), (0, 1.5, 0)])
def test_only_a_long_compilation_is_announced(tracing, running, lines, capsys, monkeypatch):
    monkeypatch.setattr(notices, "NOTICE_DELAY", 1.0)
    with notices.announce_compilation(True):
        jax.jit(lambda x: time.sleep(tracing) or x)(1.0)
        time.sleep(running)
    assert capsys.readouterr().err.splitlines() == [notices.NOTICE] * lines


def test_setup_leaves_the_warnings_of_jax_visible(tmp_path):
    script = "import logging, jaxvem; jaxvem.setup(); logging.getLogger('jax.a').warning('No GPU')"
    environment = {**os.environ, "JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    environment.pop("TF_CPP_MIN_LOG_LEVEL", None)
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True)
    assert done.stderr.decode().split() == ["No", "GPU"]
