"""Sweeps: every combination of some settings, each inverted in a folder of its own."""
