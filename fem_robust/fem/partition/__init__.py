"""Meshes that are distributed over a team, with the numbers that their vertices and cells have when whole."""
