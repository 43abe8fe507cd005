"""Train the learned prior from random phantoms. The same as fwi-train-prior; see --help."""

from fwi_torch.app.cli import train_prior

if __name__ == "__main__":
    train_prior()
