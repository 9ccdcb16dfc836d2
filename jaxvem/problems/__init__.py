"""This package defines what the drivers need of a discrete problem, and gives it for flows."""
