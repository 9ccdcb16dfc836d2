"""Long runs: the paper's examples, validation, sensitivity studies and benchmarks."""
