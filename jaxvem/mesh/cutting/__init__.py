"""This package cuts a mesh by a shape. It runs on the host, in NumPy.

``cut.cut_mesh`` is the entry point, and docs/shapes.md describes the method.
"""
