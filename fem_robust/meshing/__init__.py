"""Meshes as plain arrays: boxes, files and uniform refinement. Nothing here needs DOLFINx."""
