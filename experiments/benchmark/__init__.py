"""The performance figures: ``python -m experiments.benchmark``."""
