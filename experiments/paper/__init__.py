"""The numerical section of the paper: ``python -m experiments.paper``."""
