import os
import subprocess
import sys

import pytest

LONG_LOOP_ON_ONE_CORE = """
import os
os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
import jax, jax.numpy as jnp, jaxvem

loop = jax.jit(lambda a, n: jax.lax.fori_loop(0, n, lambda _, x: x @ a / 20, a[:, :3]))
for turns in 100, 20_000:
    loop(jnp.ones((400, 20, 20)), turns).block_until_ready()
    print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs Linux")
def test_a_long_loop_on_one_core_does_not_grow():
    """With JAX 0.12 and one thread, it grows by 50 MB."""
    left_out = "NPROC", "PJRT_NPROC", "XLA_FLAGS"  # so that it runs as a user's program does
    settings = {name: text for name, text in os.environ.items() if name not in left_out}
    output = subprocess.check_output([sys.executable, "-c", LONG_LOOP_ON_ONE_CORE], env=settings)
    short, long = map(int, output.split())
    assert long - short < 10_000
