"""Forward and inverse MNF from file to file, and the table that links them."""
