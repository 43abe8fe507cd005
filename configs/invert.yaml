defaults:
  - data: auto
  - method: default
  - prior: tv
  - _self_

truth:
  path: null       # maps to score the inversion of data.path against
initial:
  path: null       # a result or a medium to start from, on any grid
reference:         # for tomography: a uniform phantom, scanned with the same probe and sequence
  path: null       # its file, read with the same data.* keys
  speed: null      # m/s; null takes it from that scan
  attenuation: null  # dB/cm/MHz; null means 0.5
outline:           # report the means inside it: an ellipse, a polygon, or a file
  centre: null     # [x, z] in m
  radius: null     # in m: one value, or [x, z]
  rotation: null   # degrees, from +x toward +z
  polygon: null    # [[x, z], [x, z], ...] in m
  path: null       # a NIfTI or NRRD label map, a PNG mask, a table of points, or .npz, .mat or HDF5 with mask
export: null       # further files beside result.npz: any of [nii, mat, nc]
calibration: null  # none, source or elements; null means source for recordings and none otherwise
device: auto       # cpu, cuda or cuda:N; auto takes a GPU if each rank can have its own
timeout: 1800      # s that a rank waits for the others
output_dir: null   # null means a new folder under outputs/
overwrite: false   # replace the run that output_dir holds
resume: null       # a run's folder: continue it with its own config, and write there
cache_dir: null    # for simulated scenarios; null means fwi_torch in the user's cache folder
