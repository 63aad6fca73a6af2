"""Where pixels lie: masks and polygons, extents, and swaths on a map."""
