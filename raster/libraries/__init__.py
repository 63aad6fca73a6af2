"""Field and library spectra."""
