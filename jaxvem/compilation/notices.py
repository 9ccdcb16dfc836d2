"""This module tells the user when a long wait is due to compilation."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator

import jax

NOTICE_DELAY = 3.0  # seconds of tracing and compiling before the notice
NOTICE = "Compiling. This is done once for each equation and size class of mesh."
_EVENTS = "/jax/core/compile/"  # the prefix of JAX's monitoring events for each stage


class _CompilationTimer:
    """This times JAX's tracing and compiling, and prints the notice once they exceed a delay."""

    def __init__(self) -> None:
        """Start with no time elapsed. ``depth`` counts the nested events in progress."""
        self.depth, self.elapsed, self.start_time = 0, 0.0, 0.0
        self.timer: threading.Timer | None = None
        self.has_printed = False

    def on_start(self, event: str, *_: object, **__: object) -> None:
        """Start the timer at the beginning of an outermost compilation event."""
        if event.startswith(_EVENTS):
            self.depth += 1
            if self.depth == 1 and not self.has_printed:
                self.start_time = time.perf_counter()
                self.timer = threading.Timer(NOTICE_DELAY - self.elapsed, self._print_notice)
                self.timer.start()

    def on_end(self, event: str, *_: object, **__: object) -> None:
        """Pause the timer at the end of an outermost compilation event."""
        if event.startswith(_EVENTS):
            self.depth -= 1
            if self.depth == 0 and self.timer is not None:
                self.timer.cancel()
                self.elapsed += time.perf_counter() - self.start_time

    def _print_notice(self) -> None:
        """Print the notice, from the timer's thread, and prevent a second one."""
        self.has_printed = True
        print(NOTICE, file=sys.stderr, flush=True)


_timing = threading.Lock()


@contextlib.contextmanager
def announce_compilation(shown: bool) -> Iterator[None]:
    """If ``shown``, print a notice to standard error when the block spends long compiling."""
    if not shown or not _timing.acquire(blocking=False):  # an outer block may be timing
        yield
        return
    clock = _CompilationTimer()
    jax.monitoring.register_scalar_listener(clock.on_start)
    jax.monitoring.register_event_duration_secs_listener(clock.on_end)
    try:
        yield
    finally:
        jax.monitoring.unregister_scalar_listener(clock.on_start)
        jax.monitoring.unregister_event_duration_listener(clock.on_end)
        _timing.release()
