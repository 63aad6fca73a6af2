"""The default method's model of the ground: its subspace, its spatial filter, the safeguard and the uncertainty."""
