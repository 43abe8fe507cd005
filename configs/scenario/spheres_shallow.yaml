# Two small spheres in 3D under a linear array whose elements fire one at a time.
probe: {elements: 64, pitch: 0.3e-3, width: 0.27e-3, height: 10.0e-3}
angles: null
frequencies: {first: 0.2e+6, last: 2.0e+6, count: 10}
noise: 0.02
seed: 0

spacing: 0.05e-3
points_per_wavelength: 6.0

domain: {x: [-5.0e-3, 5.0e-3], y: [-2.0e-3, 2.0e-3], z: [2.0e-3, 10.0e-3]}
background: {speed: 1540, attenuation: 0.7}

shapes:  # centres are x, y, z
  - {kind: ellipsoid, centre: [-2.0e-3, 0, 5.0e-3], radius: 0.8e-3, speed: 1400, attenuation: 0.05}
  - {kind: ellipsoid, centre: [2.0e-3, 0, 7.0e-3], radius: 0.5e-3, speed: 1600, attenuation: 0.7}
