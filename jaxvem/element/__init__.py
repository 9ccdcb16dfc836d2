"""The virtual element on one face and on one cell."""
