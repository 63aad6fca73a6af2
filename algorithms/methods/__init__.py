"""One module for each denoiser."""
