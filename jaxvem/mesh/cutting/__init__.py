"""Cutting a mesh by a shape. Host work; docs/shapes.md has the method."""
