defaults:
  - data: auto
  - _self_

medium:
  path: null                 # maps of speed and attenuation, on which data.path's acquisition is simulated
noise: null                  # share of each frequency's RMS; null means the scenario's, and none for a file
seed: null                   # null means the scenario's, and 0 for a file
points_per_wavelength: null  # of the simulation's grid; null means the scenario's, and 5.5 for a file
device: auto                 # cpu, cuda or cuda:N; auto takes a GPU if each rank can have its own
timeout: 1800      # s that a rank waits for the others
output_dir: null             # null means a new folder under outputs/
overwrite: false             # replace the measurement that output_dir holds
cache_dir: null              # for simulated scenarios; null means fwi_torch in the user's cache folder
