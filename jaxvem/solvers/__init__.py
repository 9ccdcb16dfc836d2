"""This package holds Krylov, multigrid, sparse LU and Newton solvers, for any element."""
