"""This package builds the preconditioner, an approximate inverse of the flow's Jacobian.

It applies a coarse finite-volume correction, a smoother on the nodes, and exact solves on patches
of stretched cells. ``plan`` and the modules that it calls make the decisions, on the host, and
``cycle`` combines the three stages, on the device. docs/solver.md explains the algorithms.
"""
