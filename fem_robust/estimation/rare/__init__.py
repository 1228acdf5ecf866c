"""Rare events: the search for design points, and samples that are shifted to them."""
