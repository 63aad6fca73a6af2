"""Matching flight lines by their overlaps, and the empirical line."""
