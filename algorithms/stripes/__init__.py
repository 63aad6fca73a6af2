"""Patterns along a sensor's lines: their geometry, the line sums, and one module for each model."""
