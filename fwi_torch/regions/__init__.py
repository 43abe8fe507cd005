"""Lesions and layers as smooth surfaces, found in the data and fitted to them."""
