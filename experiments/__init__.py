"""This package holds long runs: the paper's examples, validation, studies and benchmarks."""
