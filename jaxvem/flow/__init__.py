"""Flow problems, their solution and its outputs."""
