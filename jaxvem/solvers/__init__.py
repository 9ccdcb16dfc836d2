"""Krylov, multigrid and Newton solvers. Nothing here knows the element."""
