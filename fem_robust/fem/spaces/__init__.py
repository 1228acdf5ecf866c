"""Function spaces: their nodes, inner products, transfers between levels, and storage as arrays."""
