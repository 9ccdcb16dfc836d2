"""Numbering, batching and the matrix-free operator."""
