"""This module shows the progress of a run on standard error, from process 0 only."""

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import jax
from tqdm import tqdm

LOG_INTERVAL = 30.0  # minimum seconds between two lines of a bar that is not on a terminal
_BAR_FORMAT = "[{bar:20}] step {n} of {total}, {desc}, {remaining} left"
_STYLE = {"bar_format": _BAR_FORMAT, "ascii": " #", "miniters": 0, "smoothing": 0, "position": 0}
_STAGE_FORMAT = "{desc} ({elapsed_s:.1f} s elapsed)"

# This holds the open bar, if any. It is global because a compiled loop is reused by later runs,
# together with its callback.
_open_bars: list[tqdm] = []


class _LogLines(tqdm):
    """This variant of ``tqdm`` prints each update as a new line, without carriage returns."""

    def display(self, msg: str | None = None, pos: int | None = None) -> None:
        """Print the current state. On closing, ``msg`` is empty, and a repeat is omitted."""
        if msg is None or self.n != self.last_print_n:
            print(self, file=sys.stderr, flush=True)


def stage_logger(enabled: bool) -> Callable[[str], None]:
    """Return a function that prints a message, with the seconds elapsed since this call."""
    is_silent = not enabled or jax.process_index() != 0
    # The infinite delay leaves only the lines that are asked for, and ncols=0 never trims them.
    lines = _LogLines(bar_format=_STAGE_FORMAT, delay=math.inf, ncols=0, disable=is_silent)
    return lines.set_description_str


def show_step(step: int, total: int, t: float) -> None:
    """Show that ``step`` of ``total`` time steps are complete, up to the time ``t``.

    The first call opens the bar, so that compilation does not enter the estimate of the time left.
    The last step closes it.
    """
    label, is_terminal = f"t = {t:.6g}", sys.stderr.isatty()
    if not _open_bars:
        kind = tqdm if is_terminal else partial(_LogLines, mininterval=LOG_INTERVAL, leave=False)
        is_silent = jax.process_index() != 0
        _open_bars.append(kind(desc=label, total=total, initial=step, disable=is_silent, **_STYLE))
    bar = _open_bars[0]
    bar.set_description_str(label, refresh=False)
    if step < bar.n:  # a reverse-mode derivative revisits steps, and has no estimate of its time
        bar.initial = step
    bar.update(step - bar.n)
    if step == total:
        close_bar()


def close_bar() -> None:
    """Close the progress bar, if one is open."""
    while _open_bars:
        _open_bars.pop().close()


@contextmanager
def closing_bar_on_error() -> Iterator[None]:
    """Close the progress bar if the block fails or is interrupted."""
    try:
        yield
    except BaseException:
        close_bar()
        raise
