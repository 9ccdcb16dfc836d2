"""These tests run the programs that are tuned for a GPU, on whatever device is present."""

import jax
import numpy as np
import pytest

import jaxvem as vem
from jaxvem.preconditioner import coarse_plan
from jaxvem.space import size_classes
from jaxvem.space.partitions import TUNING
from tests.flows import approx, cavity, relative
from tests.lowering import waits_for_the_host, with_scatters_counted

MAX_ADDITIONS = 64  # a GPU serialises the additions to one address
DUCT = {"xmin": vem.Inflow(1.0), "xmax": vem.Outflow(resistance=2.0), "*": vem.NoSlip()}


@pytest.fixture(scope="module")
def spaces():
    """Yield a space for each tuning. The GPU's has padding tiles, and two multigrid levels."""
    mesh, made = vem.voronoi_mesh(100, lloyd=3), {}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(size_classes, "GPU_CLASSES", (6,))
        patch.setattr(coarse_plan, "GPU_COARSEST", 40)
        for form in "cpu", "gpu":
            patch.setenv(TUNING, form)
            made[form] = vem.Space(mesh)
        patch.delenv(TUNING)
        yield made


def test_a_batch_of_solves_and_their_gradients_agree(spaces):
    def drag(viscosity, form):
        return vem.solve(cavity(viscosity), spaces[form]).force("zmax")[0]

    viscosities = np.array([0.02, 1.0])  # whose solves end after different numbers of steps
    found = jax.vmap(jax.value_and_grad(drag), (0, None))(viscosities, "gpu")
    expected = [jax.value_and_grad(drag)(viscosity, "cpu") for viscosity in viscosities]
    assert relative(found, np.transpose(expected)) < 1e-8


def test_a_run_agrees(spaces):
    found, expected = (vem.evolve(cavity(0.1), spaces[f], [0, 0.1, 0.2]) for f in ("gpu", "cpu"))
    assert relative(found.final.dofs, expected.final.dofs) < 1e-6


def whole_solve(space, boundary):
    """Trace a solve from its points, in the space's own form."""

    def dissipation(points):
        moved = vem.Space(space.mesh.with_points(points))
        flow = vem.NavierStokes(0.1, boundary, force=lambda x: x[::-1])
        return vem.solve(flow, moved, throw=False).dissipation()

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv(TUNING, "gpu" if space.partitions.tuned_for_gpu else "cpu")
        return jax.make_jaxpr(dissipation)(space.mesh.points)


def test_a_gmres_iteration_never_waits_for_the_host(spaces):
    def inside_gmres(form):
        waits = waits_for_the_host(whole_solve(spaces[form], DUCT))
        return [inside for _, scopes, inside in waits if "[GMRES]" in scopes]

    assert inside_gmres("gpu") == [1, 0]  # the loop over restarts, and that over iterations
    assert len(inside_gmres("cpu")) > 2


def test_no_scatter_adds_many_values_to_one_address(spaces):
    space, most = spaces["gpu"], {}

    def record(place, count):
        most[place] = max(most.get(place, 0), int(count))

    program = whole_solve(space, DUCT)
    (value,) = jax.jit(lambda x: with_scatters_counted(record, program, x))(space.mesh.points)
    flow = vem.NavierStokes(0.1, DUCT, force=lambda x: x[::-1])
    assert value == approx(vem.solve(flow, spaces["cpu"]).dissipation(), rel=1e-8)
    assert len(most) > 20 and not {k: n for k, n in most.items() if n > MAX_ADDITIONS}


def test_an_unknown_form_is_refused(monkeypatch):
    monkeypatch.setenv(TUNING, "tpu")
    with pytest.raises(ValueError, match="cpu or gpu"):
        vem.Space(vem.cube_mesh(1))
