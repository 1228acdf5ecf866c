"""Exact samplers of a stationary Gaussian field of variance 1 on a regular grid."""
