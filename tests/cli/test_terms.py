"""This test runs a case with all three kinds of term, whose exact solution is known."""

import json

from jaxvem.cli import main
from tests.flows import approx

# The velocity is (t y, 0, 0), whose shear rate is t. The body force balances ∂u/∂t = (y, 0, 0) and
# the rotation's ω × u - ((ω × r)·∇)u = t² (-x, y, 0). The stress exerts the force (t², 0, 0), so
# the pressure with zero mean is t² (x - 1/2).
CASE = """
mesh = { generator = "cubes", n = 2 }
physics = { equations = "stokes", viscosity = 1 }
time = { end = 0.5, step = 0.25 }
solver = { method = "direct", tolerance = 1e-11 }
boundary."*" = { type = "velocity", value = ["t * y", 0, 0] }
probes.p = [0.3, 0.6, 0.4]
output.json = "results.json"

[terms]
frame = { type = "rotation", omega = [0, 0, "t"] }
balance = { type = "body-force", value = ["y - t * dudy * x", "t * u", 0] }
tension = { type = "stress", value = [["x * rate^2", 0, 0], [0, 0, 0], [0, 0, 0]] }
"""


def test_an_accelerating_shear_flow_in_a_rotating_frame(tmp_path):
    (tmp_path / "case.toml").write_text(CASE)
    assert main(["run", str(tmp_path / "case.toml"), "--quiet"]) == 0
    probe = json.loads((tmp_path / "results.json").read_text())["probes"]["p"]
    assert probe["velocity"] == approx([0.5 * 0.6, 0, 0], abs=1e-8)
    assert probe["pressure"] == approx(0.5**2 * (0.3 - 0.5), abs=1e-8)
