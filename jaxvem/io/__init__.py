"""Files: mesh formats, VTU output, saved solutions, case files and pictures."""

from jaxvem.io.read import read_mesh

__all__ = ["read_mesh"]
