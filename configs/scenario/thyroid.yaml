# A solid nodule in the thyroid, under fat and muscle, seen by a clinical probe. docs/configs.md lists every key.
echoes: true  # record traces, whose -6 dB band runs from the first frequency to the last
probe: {elements: 128, pitch: 0.3e-3, width: 0.27e-3}
angles: {first: -24, last: 24, count: 17}
frequencies: {first: 2.4e+6, last: 4.8e+6, count: 16}
noise: 0.05
seed: 0

spacing: 0.125e-3

domain: {x: [-15.0e-3, 15.0e-3], z: [1.0e-3, 30.0e-3]}  # what is scored; the shapes go on beyond it
background: {speed: 1540, attenuation: 0.5}
speckle: 3

shapes:
  - {kind: layer, top: 1.0e-3, bottom: 40.0e-3, speed: 1550, attenuation: 0.6, speckle: 3}  # the gland
  - kind: layer  # muscle
    top: 1.0e-3
    bottom: 10.5e-3
    bottom_waves: [{amplitude: 1.0e-3, wavelength: 37.0e-3, phase: 40}]
    speed: 1580
    attenuation: 0.8
    speckle: 2
  - kind: layer  # fat
    top: 1.0e-3
    bottom: 5.0e-3
    bottom_waves: [{amplitude: 0.7e-3, wavelength: 23.0e-3}]
    speed: 1475
    attenuation: 0.6
    speckle: 2.5
  - kind: ellipse
    centre: [1.5e-3, 19.0e-3]  # x, z
    radius: [6.5e-3, 5.0e-3]
    rotation: 15
    lobes: [{count: 3, depth: 0.05}]
    speed: 1595
    attenuation: 0.9
    speckle: 1.8
