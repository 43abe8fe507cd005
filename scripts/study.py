"""Invert many scans into one table. The same as fwi-study; see --help."""

from fwi_torch.app.cli import study

if __name__ == "__main__":
    study()
