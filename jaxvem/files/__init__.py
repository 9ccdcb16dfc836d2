"""This package converts between files and plain arrays, without using ``Mesh`` or ``Solution``."""
