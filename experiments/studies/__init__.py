"""These studies optimise through the solver. Run each as ``python -m experiments.studies.NAME``."""
