"""What the formats are built from: names, containers, sidecars, and the one kind of cube that each returns."""
