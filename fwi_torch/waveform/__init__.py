"""The waveform fit: full-waveform inversion with frequency continuation."""
