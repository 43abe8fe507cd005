defaults:
  - data: auto
  - _self_

steps: 3000       # each on 8 phantoms, one of them new
seed: 0           # of the first weights, the phantoms and the noise
device: auto      # cpu, cuda or cuda:N; auto takes a GPU if there is one
output_dir: null  # null means a new folder under outputs/
overwrite: false  # replace the prior that output_dir holds
