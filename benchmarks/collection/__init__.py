"""A collection of problems on which the optimizer is measured. Run `python -m benchmarks.collection`."""
