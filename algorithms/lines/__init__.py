"""Families of parallel lines in a raster: where they run, and sums along them. Knows no kind of noise."""
