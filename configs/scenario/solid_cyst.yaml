# A solid cyst under a 64-element linear array. docs/configs.md lists every key.
# Lengths are in m, speeds in m/s, attenuation in dB/cm/MHz, frequencies in Hz and angles in degrees.
probe: {elements: 64, pitch: 0.78e-3, width: 0.7e-3}
angles: {first: -60, last: 60, count: 60}  # plane waves; null fires each element alone
frequencies: {first: 0.2e+6, last: 3.0e+6, count: 15}
noise: 0.02  # share of each frequency's RMS
seed: 0      # of the speckle and the noise

spacing: 0.0625e-3          # at which the phantom is drawn
points_per_wavelength: 5.5  # of the simulation's grid

domain: {x: [-25.0e-3, 25.0e-3], z: [1.0e-3, 37.0e-3]}
background: {speed: 1540, attenuation: 0.5}
fade: [2.0e-3, 1.0e-3]  # into the background: at the sides, and at top and bottom
speckle: 3              # deviation per 0.125 mm cell
speckle_smoothing: 0

shapes:
  - kind: ellipse
    centre: [0, 15.0e-3]  # x, z
    radius: 10.0e-3
    speed: 1620
    attenuation: 1.2
    speckle: 10
    wall: {thickness: 0.8e-3, speed: 1580, speckle: 0}
