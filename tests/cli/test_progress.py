"""These tests check the progress output on a terminal, in a log and on other processes."""

import re
import sys

import jax
import pytest

from jaxvem.drivers.progress import closing_bar_on_error, show_step, stage_logger


def test_a_log_gets_a_few_whole_lines(capsys):
    log = stage_logger(True)
    log("Built {space}")
    for step in range(1, 5001):
        show_step(step, 5000, step / 10)
    log("Solved")
    built, first, last, solved, rest = capsys.readouterr().err.split("\n")
    assert re.fullmatch(r"Built \{space\} \([\d.]+ s elapsed\)", built)
    assert first == f"[{' ' * 20}] step 1 of 5000, t = 0.1, ? left"
    assert last == f"[{'#' * 20}] step 5000 of 5000, t = 500, 00:00 left"
    assert solved.startswith("Solved") and rest == ""


@pytest.mark.parametrize("is_terminal", [False, True])
def test_an_interruption_closes_the_bar(is_terminal, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    with pytest.raises(KeyboardInterrupt), closing_bar_on_error():
        show_step(1, 9, 0.1)
        show_step(2, 9, 0.2)
        raise KeyboardInterrupt
    text = capsys.readouterr().err
    assert re.search(r"step 2 of 9, t = 0.2, \S+ left *\n\Z", text)
    assert ("\r" in text) == is_terminal
    show_step(3, 3, 1.0)
    assert "step 3 of 3" in capsys.readouterr().err


def test_other_processes_are_silent(capsys, monkeypatch):
    monkeypatch.setattr(jax, "process_index", lambda: 1)
    stage_logger(True)("Built")
    for step in 1, 2:
        show_step(step, 2, 1.0)
    assert capsys.readouterr().err == ""
