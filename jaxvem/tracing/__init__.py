"""Support for JAX's transformations: pytrees, checks, derivatives and traced programs."""
