"""This package lets one compilation serve many meshes, by loops over tiles and a disk cache."""
