"""Products, decompositions, moments and regression. Knows nothing of cubes."""
