# A random phantom under the solid cyst's array: scenario.seed chooses it.
defaults: [solid_cyst, _self_]

seed: 0
random:  # null leaves a feature to chance
  lesions: null  # how many
  layered: null  # true or false
  blobs: null    # how many

# The generator draws these.
fade: [0, 0]
speckle: 0
shapes: []
