"""From flight lines to a mosaic, to a reflectance, and to a spectrum for each plot."""
