"""This package holds the shapes that ``Mesh.cut`` cuts a mesh by.

A shape is a level set: a function of one point that is negative inside.
"""

from jaxvem.shapes.primitives import Box, Cylinder, HalfSpace, Sphere
from jaxvem.shapes.shape import Implicit, Shape
from jaxvem.shapes.surface import Surface
from jaxvem.shapes.transformed import Transformed
from jaxvem.shapes.voxels import Voxels

__all__ = [
    "Box",
    "Cylinder",
    "HalfSpace",
    "Implicit",
    "Shape",
    "Sphere",
    "Surface",
    "Transformed",
    "Voxels",
]
