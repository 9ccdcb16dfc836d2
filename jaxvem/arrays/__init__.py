"""This package holds array types, indexing with padding, ragged arrays and 3 × 3 algebra."""
