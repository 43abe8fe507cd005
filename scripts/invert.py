"""Invert a scenario or a file. The same as fwi-invert; see --help."""

from fwi_torch.app.cli import invert

if __name__ == "__main__":
    invert()
