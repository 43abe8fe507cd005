# A quick look: a narrower band, one attempt at regions, and a coarser mesh.
defaults: [default, _self_]

max_modes: 3000
detail_modes: 0
region_attempts: 1
steps: 1
admm_iterations: 100
cells_per_wavelength: 9.0
