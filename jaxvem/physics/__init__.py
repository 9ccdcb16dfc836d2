"""This package holds what users state: flows, fluids, boundary conditions and fields."""
