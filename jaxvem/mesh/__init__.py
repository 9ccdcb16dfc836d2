"""This package holds the topology, geometry, checks, generators and readers of meshes."""

from jaxvem.mesh.generators.shape_mesh import mesh_shape
from jaxvem.mesh.generators.structured import cube_mesh, tetra_mesh
from jaxvem.mesh.generators.voronoi import voronoi_mesh
from jaxvem.mesh.mesh import Mesh
from jaxvem.mesh.reading.read import read_mesh
from jaxvem.mesh.topology import Topology

__all__ = ["Mesh", "Topology", "cube_mesh", "mesh_shape", "read_mesh", "tetra_mesh", "voronoi_mesh"]
