# The deep solid cyst in coarser speckle, which has 8 times the power at low frequencies.
defaults: [solid_cyst_deep, _self_]

speckle_smoothing: 0.1e-3
