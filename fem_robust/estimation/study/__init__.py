"""Statistics at a fixed control, without adjoints: moments, samples, probabilities and sensitivities."""
