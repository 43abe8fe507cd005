defaults:
  - invert
  - _self_

study:
  path: null       # a folder, a wildcard, or a table with a column path and any key of fwi-invert as further columns
timeout: 604800    # s that a rank which has done its scans waits for the others
# Every other key of fwi-invert applies to all scans. In outline.path, {name} stands for the scan's name.
# output_dir: the same command goes on with the study that it holds, and overwrite=true starts that again.
