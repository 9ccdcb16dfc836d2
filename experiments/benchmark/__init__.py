"""This package measures jaxvem's performance. Run ``python -m experiments.benchmark``."""
