"""Find and remove the patterns along a sensor's lines. docs/stripes.md gives the steps, and defines the terms."""
