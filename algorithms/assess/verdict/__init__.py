"""Judge a signal against its input, without a reference and without anything that a method fitted."""
