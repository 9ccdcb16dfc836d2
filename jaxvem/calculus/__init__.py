"""The discrete Stokes complex: its operators, interpolation and projections."""
