"""Previews, styles and plots of a result."""
