"""This package builds the discrete Stokes complex, with its interpolants and projections."""
