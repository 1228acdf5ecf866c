"""Random numbers, vectors and rows of tables: inputs that have one value for the whole mesh."""
