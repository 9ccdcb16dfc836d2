"""Polyhedral meshes: topology, geometry, checks and generators."""

from jaxvem.mesh.mesh import Mesh
from jaxvem.mesh.structured import cube_mesh, tetra_mesh
from jaxvem.mesh.topology import Topology
from jaxvem.mesh.voronoi import voronoi_mesh

__all__ = ["Mesh", "Topology", "cube_mesh", "tetra_mesh", "voronoi_mesh"]
