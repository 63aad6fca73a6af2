"""One run from a file to files, on this machine or on a cluster."""
