# Your own network. docs/priors.md has examples.
tv: false       # true adds the method's total variation and regions
kind: denoiser  # denoiser, energy or generator
model:
  _target_: null  # a class; give its arguments as +prior.model.NAME=VALUE
weights: null   # a state dict, loaded with weights_only
scale: 1.0      # m/s in one unit of the network's image
offset: 0.0     # the image's value for the background
strength: 5.0   # the noise to remove, in multiples of the speckle's level
blend: 0.5      # denoisers only: the share of the correction that is applied; lower it if the run diverges
