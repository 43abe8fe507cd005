# A quick look: a narrower band, fewer steps, and one attempt at regions.
defaults: [default, _self_]

max_modes: 3000
detail_modes: 0
region_attempts: 1
steps: 1
admm_iterations: 100
