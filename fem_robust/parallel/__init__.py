"""The ranks of a run: dealing out work, sums, failures, signals and memory. Only this code calls MPI."""
