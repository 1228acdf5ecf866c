"""Covariances and samplers of random inputs, on plain arrays of points."""
