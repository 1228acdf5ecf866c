"""Results, checkpoints and ParaView files, with the readers of earlier formats."""
