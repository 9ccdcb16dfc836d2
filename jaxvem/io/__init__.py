"""Files: mesh formats, VTU output, saved solutions and pictures."""

from jaxvem.io.read import read_mesh

__all__ = ["read_mesh"]
