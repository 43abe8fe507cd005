# The default with TV, and then steps under the shipped network. docs/learned_prior.md says which array it suits.
tv: false
kind: learned
weights: null  # a file from fwi-train-prior; null is the shipped one
