"""Time-domain channel data: one internal form, its spectra, and a first look at it."""
