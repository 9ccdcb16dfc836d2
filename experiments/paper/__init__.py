"""This package reproduces the paper's numerical results. Run ``python -m experiments.paper``."""
