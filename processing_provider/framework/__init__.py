"""What every Processing algorithm is built from."""
