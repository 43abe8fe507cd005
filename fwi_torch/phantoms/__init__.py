"""Synthetic media: shapes, the phantom that draws them, and a seeded generator."""

from fwi_torch.phantoms.generator import random_phantom
from fwi_torch.phantoms.mapping import from_mapping
from fwi_torch.phantoms.phantom import Phantom
from fwi_torch.phantoms.shapes import Blob, Ellipse, Layer, Lobe, Wall, Wave

__all__ = ["Blob", "Ellipse", "Layer", "Lobe", "Phantom", "Wall", "Wave", "from_mapping", "random_phantom"]
