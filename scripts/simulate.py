"""Simulate a scenario, or a file's acquisition on given maps. The same as fwi-simulate; see --help."""

from fwi_torch.app.cli import simulate

if __name__ == "__main__":
    simulate()
