"""These tests compare the terms of case files with functions written out in Python."""

import unicodedata
from dataclasses import replace

import jax
import numpy as np
import pytest

import jaxvem as vem
from jaxvem.cases.case import read_case
from jaxvem.cases.table import CaseError
from jaxvem.mesh.names import Regions
from jaxvem.terms.pointwise import PointState, trace_pointwise

CASE = """
mesh.file = "mesh.vtu"
physics = { equations = "stokes", viscosity = 1 }
boundary."*".type = "no-slip"
"""
TIME = "time = { end = 1, step = 0.5 }\n"
GRADIENT = [[f"d{name}d{axis}" for axis in "xyz"] for name in "uvw"]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    """Return a function that reads the case with further lines, and with one replacement."""
    folder = tmp_path_factory.mktemp("terms")
    replace(vem.cube_mesh(2), regions=Regions.of({"hélice": np.arange(4)})).write(
        folder / "mesh.vtu"
    )

    def read(lines, old="", new=""):
        (folder / "c.toml").write_text(CASE.replace(old, new) + lines, "utf-8")
        return read_case(folder / "c.toml")

    return read


def term(kind, value):
    return f'terms.a = {{ type = "{kind}", value = {value} }}\n'


def shear_rate(at):
    strain = (at.grad_u + at.grad_u.T) / 2
    return np.sqrt(2 * (strain * strain).sum())


@pytest.mark.parametrize(
    ("kind", "value", "expected"),
    [
        ("body-force", ["u", "v", "w"], lambda at: at.u),
        ("body-force", [1, -2.5, "pi"], lambda at: [1, -2.5, np.pi]),
        ("body-force", ["x * t", "y * t", "z * t"], lambda at: 0.7 * at.x),
        (
            "body-force",
            ["-speed * u", "rate", 0],
            lambda at: [-np.linalg.norm(at.u) * at.u[0], shear_rate(at), 0],
        ),
        ("stress", GRADIENT, lambda at: at.grad_u),
        (
            "stress",
            [[0, "rate * t", 0], [0, 0, "w"], [3, 0, 0]],
            lambda at: [[0, 0.7 * shear_rate(at), 0], [0, 0, at.u[2]], [3, 0, 0]],
        ),
    ],
)
def test_formulas_agree_with_python(read, kind, value, expected):
    (parsed,) = read(TIME + term(kind, value)).flow_at(0.7).terms
    assert type(parsed) is {"body-force": vem.BodyForce, "stress": vem.Stress}[kind]
    for x, u, *gradient in np.random.default_rng(0).normal(size=(5, 5, 3)):
        at = PointState(x, u, np.array(gradient))
        np.testing.assert_allclose(parsed.function(at), expected(at), rtol=1e-14)


@pytest.mark.parametrize(
    ("formula", "is_affine", "reads_velocity", "roots"),
    [
        ("1 - (x > 0.5) * sin(y) * u / 2", True, True, 0),
        ("where(x > 0.5, dudy, 0)", True, False, 0),
        ("speed * u", False, True, 1),
        ("rate", False, False, 1),
    ],
)
def test_a_program_computes_only_what_its_formula_uses(
    read, formula, is_affine, reads_velocity, roots
):
    (parsed,) = read(term("body-force", [formula, 0, 0])).flow.terms
    traced, *found = trace_pointwise(parsed.function, "BodyForce", (3,))
    assert found == [is_affine, reads_velocity]
    assert str(traced.program.jaxpr).count("sqrt") == roots


def test_the_speed_and_the_shear_rate_have_derivatives_where_they_vanish(read):
    (parsed,) = read(term("body-force", ["speed * u", "rate * dudy", 0])).flow.terms
    rigid = PointState(np.ones(3), np.zeros(3), np.cross(np.eye(3), [0, 0, 1.0]))
    assert all(np.isfinite(part).all() for part in jax.jacfwd(parsed.function)(rigid))


def test_several_terms_with_regions_and_an_omega_that_depends_on_time(read):
    region = unicodedata.normalize("NFD", "hélice")
    case = read(
        f"""{TIME}
        terms.c = {{ type = "rotation", omega = [1, "pi", "2 * t"], region = "{region}" }}
        terms.b = {{ type = "rotation", omega = [0, 0, 1], centre = [1, 2, 3] }}
        terms.a = {{ type = "stress", value = {GRADIENT}, region = "hélice" }}
        """
    )
    first, second, _ = terms = case.flow.terms
    assert [one.region for one in terms] == ["hélice", None, "hélice"]
    assert (first.centre.tolist(), second.centre.tolist()) == ([0, 0, 0], [1, 2, 3])
    assert jax.jit(lambda t: case.flow_at(t).terms[0].omega)(2.0).tolist() == [1, np.pi, 4]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("value = [0, 0, 0]", "type: This key is missing"),
        ('type = "bodyforce"', "type: .*Did you mean 'body-force'"),
        ('type = "stress", omega = [0, 0, 1]', "omega: Unknown key.* are type, value, region"),
        ('type = "rotation", center = [0, 0, 1]', "center: .*Did you mean 'centre'"),
        ('type = "stress"', "value: This key is missing. Give a list of three lists of three"),
        ('type = "stress", value = [1, 2, 3]', "value: This must be a list of three lists"),
        ('type = "stress", value = [[1, 2, 3], [1, 2], [1, 2, 3]]', "value: .* three lists"),
        ('type = "body-force", value = "-u"', "value: This must be a list of three numbers"),
        ('type = "body-force", value = ["u", 0]', r"value: .* or formulas, not \['u', 0\]"),
        ('type = "body-force", value = [nan, 0, 0]', "value: nan is not a finite number"),
        ('type = "body-force", value = [[1], 0, 0]', r"value: \[1\] is not a finite number"),
        ('type = "body-force", value = ["du_dx", 0, 0]', "value: .*Did you mean 'dudx'"),
        ('type = "body-force", value = ["t * u", 0, 0]', "value: The formula cannot use 't'"),
        ('type = "body-force", value = ["u.T", 0, 0]', "value: A formula cannot hold 'u.T'"),
        ('type = "rotation", omega = 10', "omega: This must be a list of three"),
        ('type = "rotation", omega = [0, 0, "x"]', "omega: The formula cannot use 'x'"),
        ('type = "rotation", omega = [0, 0, "w"]', "omega: .*'w', which depends on the flow"),
        ('type = "rotation", omega = [0, 0, 1], region = 1', "region: This must be the name"),
        ('type = "rotation", omega = [0, 0, 1], region = ""', "region: .*no region named ''"),
        ('type = "rotation", omega = [0, 0, 1], region = "helice"', "region: .*mean 'hélice'"),
    ],
)
def test_a_bad_term_names_its_key(read, keys, message):
    with pytest.raises(CaseError, match=rf"c\.toml: terms\.a\.{message}"):
        read(f"terms.a = {{ {keys} }}")


@pytest.mark.parametrize(
    ("new", "message"),
    [
        ('viscosity = 1, force = ["-u", 0, 0]', r"force: .*'u', which .*\[terms\.NAME\]"),
        ('viscosity = "1 + rate"', "viscosity: .*'rate', which .*\"shear-dependent\""),
        ('viscosity = { type = "shear-dependent", value = "speed" }', "viscosity.value: .*flow"),
    ],
)
def test_other_formulas_cannot_use_the_flow(read, new, message):
    with pytest.raises(CaseError, match=rf"c\.toml: physics\.{message}"):
        read("", "viscosity = 1", new)


def test_a_rotation_that_starts_from_rest_is_checked_against_periodic_sides(read):
    frame = 'terms.a = { type = "rotation", omega = [0, 0, "t"] }'
    read(f'mesh.periodic = "z"\n{TIME}{frame}')
    with pytest.raises(CaseError, match=r"terms\.a: The mesh is periodic .* across the axis"):
        read(f'mesh.periodic = "x"\n{TIME}{frame}')
