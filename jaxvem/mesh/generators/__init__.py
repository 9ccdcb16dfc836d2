"""Meshes of a box: cubes, tetrahedra and Voronoi cells."""
