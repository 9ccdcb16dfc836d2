"""Run case.toml as a job of two processes, and kill the one that the argument names, if any."""

import fcntl
import json
import signal
import socket
import struct
import subprocess
import sys

with socket.socket() as handle:  # SIOCSIFFLAGS: a new namespace has its loopback down
    fcntl.ioctl(handle, 0x8914, struct.pack("16sH22x", b"lo", 0x41))

victim = int(sys.argv[1]) if sys.argv[1:] else None
command = ["-m", "jaxvem", "run", "case.toml", "--coordinator=127.0.0.1:7777", "--processes=2"]
command += [] if victim is None else ["--timeout=6"]
pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
processes = [
    subprocess.Popen([sys.executable, *command, f"--process-id={i}"], **pipes) for i in "01"
]
signal.signal(signal.SIGALRM, lambda *_: sys.exit("The job did not end in time."))
signal.alarm(150)
try:
    if victim is not None:
        assert any(line.startswith("Built") for line in processes[0].stderr)
        processes[victim].kill()
    outputs, errors = zip(*(process.communicate() for process in processes), strict=True)
finally:
    for process in processes:
        process.kill()
statuses = [process.returncode for process in processes]
print(json.dumps({"statuses": statuses, "outputs": outputs, "errors": errors}))
