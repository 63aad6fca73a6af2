"""What the published and classic methods work out from a scene: noise, rank and the bands' spacing."""
