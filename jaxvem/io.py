"""``read_mesh`` in the place where programs written for release 0.1 look for it."""

from jaxvem.mesh import read_mesh

__all__ = ["read_mesh"]
