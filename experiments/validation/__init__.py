"""This package solves published benchmarks, from rest and with the default settings."""
