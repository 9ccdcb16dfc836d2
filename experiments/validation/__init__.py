"""Published benchmarks, solved from rest with the default settings."""
