"""These tests check that added terms work with the other features, and refuse bad input."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvem as vem
from jaxvem.compilation.descriptions import DescriptionError, describe_tree
from jaxvem.element.terms import CellTerm, Coefficients, Contribution
from jaxvem.mesh.names import Regions
from jaxvem.physics.terms import Term, TermContext
from jaxvem.tracing.pytrees import register_fields
from tests.flows import approx, h1_norm, mesh_of, relative, space_of
from tests.lowering import compilations

LID = {"zmax": vem.Velocity((1, 0, 0)), "*": vem.NoSlip()}
AXIS = np.array([0, 0, 1.0])


class _Lorentz(CellTerm):
    def evaluate(self, flow):
        field = self.shared
        matrix = self.cells * (field @ field * jnp.eye(3) - jnp.outer(field, field))
        coefficients = Coefficients(resistance=self.cells * field @ field)
        return Contribution(coefficients, force=matrix @ flow.velocity)


@register_fields()
@dataclass(frozen=True, eq=False, repr=False)
class MagneticField(Term):
    """This is the Lorentz force σ (u × B) × B on a conducting fluid, as in CONTRIBUTING.md."""

    field: jax.Array
    conductivity: float

    def discretise(self, context):
        return _Lorentz(cells=self.conductivity * context.indicator(None), shared=self.field)


def test_a_term_from_outside_the_package_gives_hartmann_flow_and_its_derivative():
    space = vem.Space(vem.cube_mesh((1, 1, 12), ((0, 0, 0), (0.1, 0.1, 1)), periodic="xy"))

    def mean_velocity(strength):
        terms = [MagneticField(strength * AXIS, 4.0)]
        solution = vem.solve(vem.Stokes(1.0, {"*": vem.NoSlip()}, (1, 0, 0), terms=terms), space)
        return solution.integrate(lambda x, u, *_: u[0]) / 0.01

    def exact(strength):
        return (1 - jnp.tanh(strength) / strength) / (2 * strength) ** 2

    found, expected = (jax.value_and_grad(f)(3.0) for f in (mean_velocity, exact))
    assert found == approx(expected, rel=1e-3)


def test_programs_with_a_class_from_outside_are_not_cached_on_disk():
    """A change to its code would not change their keys."""
    with pytest.raises(DescriptionError):
        describe_tree(jax.tree.structure([_Lorentz(cells=1.0)]))


def all_terms(numbers):
    drag, eddy, omega, centre = numbers

    def stress(at):
        strain = at.grad_u + at.grad_u.T
        return eddy * jnp.linalg.norm(strain) * strain

    terms = [
        vem.BodyForce(lambda at: drag * (at.x - jnp.linalg.norm(at.u) * at.u)),
        vem.Stress(stress),
        vem.Rotation(omega * AXIS, centre * jnp.ones(3)),
    ]
    return vem.NavierStokes(10 * eddy, {**LID, "xmax": vem.Outflow()}, terms=terms)


NUMBERS, DIRECTION = np.array([3.0, 0.02, 2.0, 0.4]), np.array([1.0, 0.01, -0.7, 0.3])


def test_derivatives_by_all_that_the_terms_close_over_and_by_the_points():
    mesh = mesh_of("voronoi")

    def objective(numbers):
        space = vem.Space(mesh.with_points(mesh.points * (1 + (numbers[0] - 3) / 10 * AXIS)))
        solution = vem.solve(all_terms(numbers), space, tolerance=1e-12)
        return solution.dissipation() + solution.force("ymin")[0]

    step = 1e-5 * DIRECTION
    difference = (objective(NUMBERS + step) - objective(NUMBERS - step)) / 2e-5
    assert jax.grad(objective)(NUMBERS) @ DIRECTION == approx(difference, rel=1e-6)


def test_other_numbers_and_another_mesh_compile_nothing():
    vem.solve(all_terms(NUMBERS), space_of("voronoi"))
    space = vem.Space(vem.voronoi_mesh(23, seed=4))
    with compilations() as names:
        assert vem.solve(all_terms(1.1 * NUMBERS), space).report.converged
    assert names == []


def test_a_batch_of_flows_under_jit_and_the_direct_solver_agree_with_single_solves():
    space, batch = space_of("voronoi"), np.stack([NUMBERS, 0.8 * NUMBERS])
    singles = [vem.solve(all_terms(numbers), space).dofs for numbers in batch]
    together = jax.jit(jax.vmap(lambda numbers: vem.solve(all_terms(numbers), space).dofs))(batch)
    assert relative(together, np.array(singles)) < 1e-8
    direct = vem.solve(all_terms(NUMBERS), space, solver=vem.Direct())
    assert relative(direct.dofs, singles[0]) < 1e-8


def iterations(*terms):
    report = vem.solve(vem.Stokes(1.0, LID, terms=terms), space_of("cubes"), tolerance=1e-8).report
    assert report.strength == 0
    return report.linear_iterations


def test_a_stiff_drag_or_rotation_at_most_triples_the_iterations():
    stiff, usual = 1000 * 3**2, iterations()
    assert iterations(vem.BodyForce(lambda at: -stiff * at.u)) <= 3 * usual
    assert iterations(vem.Rotation(stiff * AXIS, (0.5, 0.5, 0))) <= 3 * usual


def test_a_stiff_quadratic_drag_converges_nearly_as_fast_as_a_linear_one():
    stiff = 1000 * 3**2
    linear = iterations(vem.BodyForce(lambda at: -stiff * at.u))
    assert iterations(vem.BodyForce(lambda at: -stiff * jnp.linalg.norm(at.u) * at.u)) <= 2 * linear


@pytest.mark.parametrize("beta", [1e3, 1e4])
def test_a_strong_porous_baffle_across_a_duct_converges_without_a_retry(beta):
    mesh = mesh_of("cubes")
    inside = np.flatnonzero(abs(mesh.cell_centroids[:, 0] - 0.5) < 0.1)
    space = vem.Space(replace(mesh, regions=Regions.of({"baffle": inside})))
    duct = {"xmin": vem.Velocity((1, 0, 0)), "xmax": vem.Outflow(), "*": vem.Slip()}
    drag = vem.BodyForce(lambda at: -beta * jnp.linalg.norm(at.u) * at.u, "baffle")
    solution = vem.solve(vem.NavierStokes(0.1, duct, terms=[drag]), space)
    assert solution.report.stalls == 0
    assert solution.pressure([0.1, 0.5, 0.5]) == approx(beta / 3, rel=1e-6)


def test_a_traced_rotation_gets_the_preconditioner_that_its_strength_needs():
    def solve(omega):
        flow = vem.Stokes(1.0, LID, terms=[vem.Rotation(omega * AXIS, (0.5, 0.5, 0))])
        solution = vem.solve(flow, space_of("cubes"), tolerance=1e-8)
        return solution.dofs, solution.report.linear_iterations

    jitted = jax.jit(solve)
    for omega in 1.0, 1000.0 * 3**2:
        (dofs, count), (expected, expected_count) = jitted(omega), solve(omega)
        assert count == expected_count and relative(dofs, expected) < 1e-7
    assert count <= 3 < jitted(1.0)[1]


@pytest.mark.parametrize(
    "force, n_flagged",
    [
        (lambda c, at: -c[0] * at.u - c[1] * jnp.linalg.norm(at.u) * at.u, 0),
        (lambda c, at: -c[0] * np.array([1, 0.5, 0.2]) * at.u, 0),
        (lambda c, at: c * at.x, 0),
        (lambda c, at: -c * at.u, 27),
        (lambda c, at: -c[0] * np.array([1, 0, 0]) * at.u, 27),
        (lambda c, at: -c[0] * jnp.cross(AXIS, at.u) * (at.x[0] < 1 / 3), 9),
    ],
)
def test_only_a_force_that_may_be_ill_conditioned_costs_a_second_plan(force, n_flagged):
    def count(numbers):
        term = vem.BodyForce(lambda at: force(numbers, at))
        return term.ill_conditioned_cells(TermContext(mesh_of("cubes"), 1.0, False)).sum()

    assert jax.jit(count)(np.ones(3)) == n_flagged


def test_a_linear_drag_in_a_region_is_the_resistance_of_its_cells():
    mesh = mesh_of("cubes")
    inside = mesh.cell_centroids[:, 0] < 0.5
    space = vem.Space(replace(mesh, regions=Regions.of({"filter": np.flatnonzero(inside)})))
    term = vem.BodyForce(lambda at: 7 * AXIS - 50 * at.u, region="filter")
    added = vem.solve(vem.Stokes(1.0, LID, terms=[term]), space)
    built_in = vem.solve(vem.Stokes(1.0, LID, 7 * np.outer(inside, AXIS), 50.0 * inside), space)
    assert relative(added.dofs, built_in.dofs) < 1e-8
    assert added.dissipation() == approx(built_in.dissipation(), rel=1e-8)


def test_a_force_for_each_cell_is_differentiable_and_matches_its_function():
    space = space_of("cubes")

    def force(x):
        return jnp.where(x[0] < 1 / 3, 5.0, -1.0) * AXIS

    def energy(field):
        return h1_norm(vem.solve(vem.Stokes(1.0, {"*": vem.NoSlip()}, field), space)) ** 2

    by_cell = jax.vmap(force)(space.mesh.cell_centroids)
    value, gradient = jax.value_and_grad(energy)(by_cell)
    assert value == approx(energy(force), rel=1e-8)
    assert (gradient * by_cell).sum() == approx(2 * value, rel=1e-7)  # since it is quadratic


@pytest.mark.parametrize(
    "arguments, error, words",
    [
        (lambda: {"terms": vem.Rotation(AXIS)}, TypeError, "must be a list of terms"),
        (lambda: {"terms": [lambda at: at.u]}, TypeError, "must be a list of terms"),
        (lambda: {"terms": [vem.BodyForce((0, 0, 1))]}, TypeError, "the flow's force="),
        (lambda: {"terms": [vem.BodyForce(lambda at: at.u[0])]}, ValueError, r"shape \(3,\), not"),
        (lambda: {"terms": [vem.Stress(lambda at: at.u)]}, ValueError, r"shape \(3, 3\), not"),
        (lambda: {"terms": [vem.BodyForce(lambda at: np.sin(at.u))]}, TypeError, "jax.numpy"),
        (lambda: {"terms": [vem.Rotation(10.0)]}, ValueError, "omega must be three numbers"),
        (lambda: {"terms": [vem.Rotation(AXIS, region="fan")]}, ValueError, "region"),
        (
            lambda: {"terms": [vem.Stress(lambda at: jnp.log(-at.grad_u))]},
            ValueError,
            "NaN.*cell 0",
        ),
        (lambda: {"force": np.ones((5, 3))}, ValueError, "each of the 27 cells"),
    ],
)
def test_bad_terms_are_refused_with_their_cause(arguments, error, words):
    with pytest.raises(error, match=words):
        vem.solve(vem.Stokes(1.0, LID, **arguments()), space_of("cubes"))


def test_a_rotation_across_periodic_sides_is_refused():
    space = vem.Space(vem.cube_mesh(2, periodic="x"))
    with pytest.raises(ValueError, match="relative velocity"):
        vem.solve(vem.Stokes(1.0, LID, terms=[vem.Rotation(AXIS)]), space)


def test_a_flow_shows_its_terms():
    flow = vem.Stokes(1.0, {}, terms=[vem.Rotation(AXIS, region="fan"), vem.Stress(jnp.sin)])
    assert repr(flow).endswith(
        "terms=[Rotation([0.0, 0.0, 1.0], [0.0, 0.0, 0.0], 'fan'), Stress(<sin>)])"
    )
