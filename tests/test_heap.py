import platform
import subprocess
import sys

import pytest

# Small blocks between the large ones keep the C library from giving the holes back by itself.
HOLES = """
import time
from jaxvem.heap import keep_heap_trimmed, resident_bytes
keep_heap_trimmed()
time.sleep(0.1)
start = resident_bytes()
pairs = [(b"x" * (100_000 + i % 2), b"y" * (600 + i % 2)) for i in range(3000)]
full, small = resident_bytes(), [pair[1] for pair in pairs]
del pairs
for _ in range(20):
    again = b"z" * 150_000_000
    time.sleep(0.6)
    del again
    if resident_bytes() - start < 0.3 * (full - start):
        break
print((resident_bytes() - start) / (full - start))
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc leaves such holes")
def test_holes_in_the_heap_are_given_back():
    result = subprocess.run([sys.executable, "-c", HOLES], capture_output=True, check=True)
    assert float(result.stdout) < 0.3
