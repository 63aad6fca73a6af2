"""Calls into GDAL, and reads of stored samples from any thread."""
