"""Solving samples: their designs, their batches, and the sums that all ranks add up."""
