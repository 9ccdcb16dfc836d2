"""The other solvers in the benchmark's races. Each script prints one line of JSON."""
