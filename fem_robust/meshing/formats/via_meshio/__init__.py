"""The formats that meshio reads. Each module guards against what meshio would drop or misread in one."""
