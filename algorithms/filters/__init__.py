"""Filters and transforms of images."""
