"""These tests cover the files of a series. A stub that writes its time stands in for a solution."""

import itertools
import os
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import pytest

from jaxvem import Series
from jaxvem.files.atomic import atomic_write

FOREIGN = ["s_00009.vtu", "s_0001.vtu", "s_notes.vtu", "s_1_00000.vtu", "t_00000.vtu"]


class Flow(NamedTuple):
    t: float

    def write(self, path):
        with atomic_write(path) as file:
            file.write(str(self.t).encode())


def write(path, times, resume=False):
    series = Series(path, resume)
    for t in times:
        series.write(Flow(t), t)
    return series


def listed(path):
    """Return the listed times, after checking that each one's file holds that time's flow."""
    entries = list(ElementTree.parse(path).iter("DataSet"))
    times = [float(entry.get("timestep")) for entry in entries]
    assert [float((path.parent / entry.get("file")).read_text()) for entry in entries] == times
    return times


def names(count):
    return {"s.pvd", *(f"s_{number:05d}.vtu" for number in range(count))}


@pytest.mark.parametrize(
    ("times", "resume", "left"),
    [([7, 8], False, [7, 8]), ([1.5], True, [0, 1, 1.5]), ([9], True, [0, 1, 2, 3, 4, 9])],
)
def test_no_stale_file_is_left_and_no_other_is_deleted(times, resume, left, tmp_path):
    for name in FOREIGN:
        (tmp_path / name).touch()
    write(tmp_path / "s.pvd", range(5))
    write(tmp_path / "s.pvd", times, resume)
    assert listed(tmp_path / "s.pvd") == left
    assert set(os.listdir(tmp_path)) == names(len(left)) | set(FOREIGN)


def test_a_copied_list_does_not_own_the_files_that_it_names(tmp_path):
    write(tmp_path / "s.pvd", range(3))
    (tmp_path / "t.pvd").write_bytes((tmp_path / "s.pvd").read_bytes())
    write(tmp_path / "t.pvd", [1.5], resume=True)
    assert listed(tmp_path / "t.pvd") == [0, 1, 1.5]
    write(tmp_path / "t.pvd", [5])
    assert listed(tmp_path / "s.pvd") == [0, 1, 2]


def test_a_series_that_is_killed_at_any_moment_is_valid_and_owns_its_files(tmp_path, monkeypatch):
    for moment in itertools.count():
        (folder := tmp_path / str(moment)).mkdir()
        series, calls = write(path := folder / "s.pvd", range(6)), itertools.count()

        def replace(old, new, calls=calls, moment=moment):
            if next(calls) == moment:
                raise KeyboardInterrupt
            os.replace(old, new)

        with monkeypatch.context() as patch:
            patch.setattr(Path, "replace", replace)
            try:
                series.keep([1, 3, 5])
                series.write(Flow(7), 7)
                break
            except KeyboardInterrupt:
                assert {1, 3, 5} <= set(listed(path))
        Series(path, resume=True).keep([1, 5])
        assert listed(path) == [1, 5] and set(os.listdir(folder)) == names(2)
    assert moment > 8 and listed(path) == [1, 3, 5, 7] and set(os.listdir(folder)) == names(4)
