"""One status for each band and each sample. `screen.py` gives it, by the rules in the other modules."""
