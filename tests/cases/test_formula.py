import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxvem.cases.formula import parse_formula

POINT = np.array([0.5, -2.0, 3.0])


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2 * y^2 - x", 7.5),
        ("-z**2 + 2^3^2", 503),
        ("1/2 + 7 % 4", 3.5),
        ("sin(pi * x) * exp(1) − e", 0),
        ("where(0 < x < 1 and not y > 0, max(y, z), 9)", 3),
        ("(x > 0) + (z > 0) - (y > 0 or x > 1)", 2),
        ("atan2(z, y)\n + hypot(3, 4)", math.atan2(3, -2) + 5),
        ("9^9^9^9", math.inf),
    ],
)
def test_values(text, value):
    assert float(parse_formula(text)(POINT)) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sqr(x)", r"Did you mean 'sqrt\(\)'"),
        ("X", "Did you mean 'x'"),
        ("2 x", "cannot be read"),
        ("0,5", "decimal point"),
        ("min(x)", "takes 2"),
        ("x.real", "cannot hold 'x.real'"),
        ("open('file')", "cannot use 'open'"),
        ("x == 0", "cannot hold"),
        ("1e999", "finite"),
        ("x # + 1", "comments"),
        ("-" * 1500 + "x", "nests more than|cannot be read"),
        ("(" * 900 + ")" * 900, "cannot be read"),
        ("x+" * 1000 + "x", "limit is 2,000"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(ValueError, match=message):
        parse_formula(text)


LEAVES = st.sampled_from([("x", 0.5), ("y", -2.0), ("z", 3.0), ("1.5", 1.5)])
OPERATIONS = {"+": np.add, "-": np.subtract, "*": np.multiply}


def combined(parts):
    (a, first), sign, (b, second) = parts
    return f"({a} {sign} {b})", OPERATIONS[sign](first, second)


@settings(derandomize=True, deadline=None, max_examples=50, database=None)
@given(st.recursive(LEAVES, lambda s: st.tuples(s, st.sampled_from("+-*"), s).map(combined)))
def test_arithmetic_agrees_with_numpy(case):
    assert float(parse_formula(case[0])(POINT)) == pytest.approx(case[1])
