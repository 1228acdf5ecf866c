"""Result files, checkpoints, progress and the report."""
