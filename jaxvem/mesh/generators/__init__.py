"""This package generates meshes of a box, from hexahedra, tetrahedra or Voronoi cells."""
