"""Where outputs go, and how they get there whole."""
