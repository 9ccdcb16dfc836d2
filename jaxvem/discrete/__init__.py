"""This package discretises a flow on a space: its data, constraints, residual and Jacobian."""
