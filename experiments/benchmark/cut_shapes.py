"""This module defines the shapes whose cuts are timed.

Each entry of ``CUT_SHAPES`` prepares its data and returns a function that builds the shape, so that
building is timed and preparing is not.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from scipy.spatial import ConvexHull

from experiments.cuts import gyroid
from jaxvem.files.surfaces import STL_TRIANGLE
from jaxvem.shapes import Shape, Sphere, Surface, Voxels

ShapeFactory = Callable[[], Shape]


def _surface(folder: Path) -> ShapeFactory:
    """Write a bumpy ball of 200,000 triangles as binary STL, and return a function to read it."""
    directions = np.random.default_rng(0).normal(size=(100_002, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    points = 0.5 + directions * (0.42 + 0.05 * np.sin(5 * directions).prod(axis=1, keepdims=True))
    rows = np.zeros(200_000, STL_TRIANGLE)
    rows["corners"] = points[ConvexHull(directions).simplices]
    (path := folder / "ball.stl").write_bytes(
        bytes(80) + len(rows).to_bytes(4, "little") + rows.tobytes()
    )
    return partial(Surface, path)


def _image(folder: Path) -> ShapeFactory:
    """Return a function that builds a gyroid from 256³ voxels."""
    x, y, z = np.ix_(*[2 * np.pi * (np.arange(256) + 0.5) / 256] * 3)
    return partial(
        Voxels, np.sin(x) * np.cos(y) + np.sin(y) * np.cos(z) + np.sin(z) * np.cos(x) < 0
    )


CUT_SHAPES: dict[str, Callable[[Path], ShapeFactory]] = {
    "sphere": lambda folder: lambda: ~Sphere((0.5, 0.5, 0.5), 0.4),
    "gyroid": lambda folder: gyroid,
    "surface": _surface,
    "image": _image,
}
