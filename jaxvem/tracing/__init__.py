"""This package supports JAX's transformations with pytrees, checks and differentiation rules."""
