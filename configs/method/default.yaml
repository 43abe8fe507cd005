# docs/method.md explains the method behind these keys.

fit: auto                # waveform or tomography; auto takes tomography for speckle with no low frequencies
tomography_steps: 16     # at most; it stops when the map has settled
lag_continuation: null   # twelve first steps between close waves, against cycle skipping; null takes them in deep scans
bmode_guide: true        # tomography's TV is cheap where the B-mode image shows a boundary

highest_frequency: null  # Hz; null takes as many as suit max_modes, or all without continuation
continuation: true       # widen the band from the lowest frequency up
balance: true            # weigh each frequency by its own noise
steps: 2                 # Gauss-Newton steps for the image, per band
jacobian_refresh: 1      # steps between updates of the receivers' fields; above 1 is the paper's hybrid Jacobian
noise: null              # share of each frequency's RMS; null estimates it
speed_range: null        # [lowest, highest] in m/s; null is the file's, or 20% round the background

complex_unknown: false   # an attenuation in every cell, not one per region
density: true            # estimate it: one ratio to the speed, and one more value per region
fit_background: true     # estimate the background's speed; false holds the stated one
speckle: true            # model white speckle, and estimate its level
region_attempts: 3       # starts of the search for layers and lesions; 0 leaves the image to the priors
reference_weight: 0.0    # pull toward the starting map

tv_weight: 1.0           # in units of the speckle's level; 0 turns TV off
tv_threshold: 3.0        # ADMM's shrinkage, in the same units
tv_lateral: 0.3          # cost of a lateral jump; 1 is isotropic
tv_edge: 1.5             # the jump whose cost reweighting halves; null turns reweighting off
admm_iterations: 150     # per step
relaxation: 1.6

max_modes: 6000          # the largest dense Hessian; wider bands go matrix-free
detail_modes: 20000      # a last step adds the frequencies that see no more modes than this; 0 leaves it out
cg_iterations: null      # Hessian products per matrix-free step; null takes 15 to 450, fewer as they cost more
cells_per_wavelength: 10.0   # of the mesh
points_per_wavelength: 5.0   # of the fields
krylov_tolerance: 3.0e-3
krylov_iterations: 2000
