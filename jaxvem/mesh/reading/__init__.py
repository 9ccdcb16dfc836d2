"""This package turns the raw contents of a mesh file into a valid ``Mesh``."""
