"""This package decides where a mesh must be fine to represent a voxel image.

A real scan has throats and grains of one or two voxels everywhere, which no affordable mesh
resolves. So the cells go where the flow needs them, and where a loss would change the topology.
"""
