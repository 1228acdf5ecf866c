"""Conditioning a Gaussian field of variance 1 on measurements at points."""
