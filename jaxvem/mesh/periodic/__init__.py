"""Joining two boundaries that differ by a translation. Host work."""
