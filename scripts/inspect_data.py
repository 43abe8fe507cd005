"""Take a first look at a file. The same as fwi-inspect; see --help."""

from fwi_torch.app.cli import inspect

if __name__ == "__main__":
    inspect()
