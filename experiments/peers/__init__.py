"""This package runs the other solvers that the benchmark compares with. Each prints JSON."""
