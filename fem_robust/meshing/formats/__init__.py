"""Reading mesh files. `table.py` lists the formats."""
