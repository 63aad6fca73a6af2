"""The errors that all pixels of a reflectance share: their priors, their fit and their correction."""
