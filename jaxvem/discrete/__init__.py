"""A problem on a space: sampled data, constraints, the residual and its Jacobian."""
