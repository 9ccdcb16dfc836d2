import jax
import numpy as np
import pytest

import jaxvem as vem
from jaxvem.preconditioner import coarse_plan
from jaxvem.preconditioner.plan import plan_without_patches
from jaxvem.solvers import finite_volumes, multigrid
from jaxvem.solvers.finite_volumes import (
    FiniteVolumeCells,
    FiniteVolumeFaces,
    FiniteVolumeProblem,
    Walls,
)
from jaxvem.space import size_classes
from jaxvem.space.partitions import TUNING


@pytest.fixture(autouse=True)
def small_gpu_form(monkeypatch):
    monkeypatch.setenv(TUNING, "gpu")
    monkeypatch.setattr(size_classes, "GPU_CLASSES", (6,))
    monkeypatch.setattr(coarse_plan, "GPU_COARSEST", 12)


def levels_of(mesh):
    return plan_without_patches(vem.Space(mesh)).replicated.coarse.levels


def random_problem(graph):
    def random_arrays(count, *shapes):
        return [random.uniform(0.5, 1, (count, *shape)) for shape in shapes]

    random, n = np.random.default_rng(0), len(graph.components)
    walls = Walls(*random_arrays(n, (3, 3), (), (3,), (), (), (3,), ()))
    links = FiniteVolumeFaces(*random_arrays(len(graph.link_parents), (3,), (), (), ()))
    return FiniteVolumeProblem(FiniteVolumeCells(*random_arrays(n, (), (3,), ()), walls), links)


@pytest.mark.parametrize("room", [coarse_plan.NEIGHBOURS, 3])
def test_gathering_gives_the_product_that_scattering_does(room, monkeypatch):
    monkeypatch.setattr(coarse_plan, "NEIGHBOURS", room)
    graph = levels_of(vem.voronoi_mesh(150)).graphs[0]
    problem = finite_volumes.merge_faces(random_problem(graph), graph)
    x = np.random.default_rng(1).normal(size=(len(graph.components), 4))
    times = jax.jit(lambda graph: finite_volumes.discretise(problem, graph, False).times(x))
    assert graph.cell_links is not None
    assert np.abs(times(graph) - times(graph._replace(cell_links=None))).max() < 1e-12


def test_a_cycle_scatters_only_between_levels():
    plan = levels_of(vem.voronoi_mesh(150))
    problem, closed = random_problem(plan.graphs[0]), np.ones(len(plan.first_cells), bool)
    hierarchy = jax.eval_shape(
        lambda plan: multigrid.build_hierarchy(plan, problem, closed, False, np.float32), plan
    )
    rhs = np.zeros((len(plan.graphs[0].components), 4), np.float32)
    program = str(jax.make_jaxpr(multigrid.solve)(hierarchy, rhs))
    assert program.count("scatter-add[") == len(plan.graphs) - 1 == 2


def test_meshes_of_one_class_have_levels_of_one_shape():
    first, second = (levels_of(vem.voronoi_mesh(cells)) for cells in (100, 150))
    assert [a.shape for a in jax.tree.leaves(first)] == [a.shape for a in jax.tree.leaves(second)]
