defaults:
  - data: auto
  - _self_

device: cpu       # checked like the other commands' key; the work is light and runs on the CPU
output_dir: null  # null means a new folder under outputs/
overwrite: false  # write into an output_dir that holds an inversion
