"""This package joins two boundaries that differ by a translation. It runs on the host, in NumPy."""
