"""Everything about a raster but its pixels."""
