"""Array types, indexing with padding, ragged arrays and small dense linear algebra."""
