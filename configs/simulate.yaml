defaults:
  - data: auto
  - _self_

medium:
  path: null                 # maps of speed and attenuation, for the acquisition of data.path or of a scenario
echoes: null                 # true records traces, false solves for spectra; null follows the scenario or the file
noise: null                  # share of the traces' or each frequency's RMS; null means the scenario's, and none for a file
seed: null                   # null means the scenario's, and 0 for a file
points_per_wavelength: null  # of the simulation's grid; null means the scenario's, and 5.5 for a file
device: auto                 # cpu, cuda or cuda:N; auto takes a GPU if each rank can have its own
timeout: 1800      # s that a rank waits for the others
output_dir: null             # null means a new folder under outputs/
overwrite: false             # replace the measurement that output_dir holds
cache_dir: null              # for simulated scenarios; null means fwi_torch in the user's cache folder
