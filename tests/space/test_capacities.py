"""Meshes of about one size share their kernels."""

import json

import jax
import numpy as np
import pytest

import jaxvem as vem
from jaxvem.space import capacities
from jaxvem.space.capacities import RECORD_NAME, Capacities


@pytest.fixture
def record(monkeypatch, tmp_path):
    monkeypatch.setattr(capacities, "_record", {})
    monkeypatch.setattr(capacities, "_record_path", lambda: tmp_path / RECORD_NAME)
    return tmp_path / RECORD_NAME


def test_lengths_fit_waste_little_and_never_change(record):
    counts = np.random.default_rng(0).integers(1, 5000, 300).tolist()
    lengths = [Capacities.of(count).length("things", 10 * count) for count in counts]
    for count, length in zip(counts, lengths, strict=True):
        assert count < Capacities.of(count).cells <= 1.08 * count + 3
        assert 10 * count <= length <= 11 * count + 15 * np.sqrt(count)
        assert Capacities.of(count).length("things", 10 * count) == length


def test_another_process_makes_the_same_choices(record):
    first = Capacities.of(300), Capacities.of(300).length("nodes", 7000)
    capacities._record.clear()
    assert (Capacities.of(309), Capacities.of(309).length("nodes", 7300)) == first


@pytest.mark.parametrize(
    "text", ["", "{", "[1]", json.dumps({"cells": [[], ["a"], [-1], [3], [305.5], [10**9], 7]})]
)
def test_a_damaged_record_is_harmless(record, text):
    record.write_text(text)
    assert Capacities.of(300).cells == 311


def test_a_similar_mesh_compiles_nothing_and_its_padding_changes_nothing(record, capsys):
    def inlet(x):
        return jax.numpy.array([x[1] * (1 - x[1]), 0, 0])

    sides = {"xmin": vem.Velocity(inlet), "xmax": vem.Outflow(), "zmin": vem.Symmetry()}
    flow = vem.NavierStokes(0.1, {**sides, "*": vem.NoSlip()}, force=lambda x: x[::-1])

    def run(cells, seed):
        mesh = vem.voronoi_mesh(cells, lloyd=10, seed=seed)
        solution = vem.solve(flow, vem.Space(mesh), progress=bool(seed))
        probe = solution.velocity([0.4, 0.5, 0.6])
        return np.r_[solution.force("ymin"), solution.flux("xmax"), probe]

    run(200, 0)
    compiled = []

    def listen(event, _, **facts):
        if event.endswith("backend_compile_duration"):
            compiled.append(facts.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        padded = run(195, 1)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert compiled == [] and "Newton step 2" in capsys.readouterr().err
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(capacities, "MOST_CELLS", 0)
        assert run(195, 1) == pytest.approx(padded, rel=1e-7)
