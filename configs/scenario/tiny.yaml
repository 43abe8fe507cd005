# A small cyst under a small array, for a run of a few seconds.
defaults: [solid_cyst, _self_]

probe: {elements: 16}
angles: {first: -45, last: 45, count: 15}
frequencies: {first: 0.3e+6, last: 0.9e+6, count: 3}

spacing: 0.125e-3
points_per_wavelength: 7.0
domain: {x: [-6.0e-3, 6.0e-3], z: [1.0e-3, 10.0e-3]}
fade: [1.0e-3, 1.0e-3]

shapes:
  - kind: ellipse
    centre: [0, 5.0e-3]
    radius: 2.0e-3
    speed: 1600
    attenuation: 1.0
