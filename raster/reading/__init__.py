"""A file as a cube: its samples, flags and stamp, and what it takes to show it or to match it with another."""
