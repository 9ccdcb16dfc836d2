"""An approximate inverse of the Jacobian: a coarse problem, a smoother and exact patches."""
