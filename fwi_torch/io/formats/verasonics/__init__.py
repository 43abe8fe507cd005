"""A Verasonics workspace saved from MATLAB."""
