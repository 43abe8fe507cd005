# Algorithm 1 of Guo, Auerbach and Eldar, with its dual update corrected: all frequencies at once, a complex
# unknown, isotropic TV, and one ADMM update per Gauss-Newton step.
defaults: [default, _self_]

fit: waveform
continuation: false
balance: false
steps: 20
jacobian_refresh: 5
complex_unknown: true
density: false
fit_background: false
speckle: false
region_attempts: 0
reference_weight: 1.0e-5
tv_weight: 1.0
tv_lateral: 1.0
tv_edge: null
admm_iterations: 1
relaxation: 1.0
cg_iterations: 8
cells_per_wavelength: 4.0
krylov_tolerance: 1.0e-2
points_per_wavelength: 4.5
