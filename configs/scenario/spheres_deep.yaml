# The two spheres 10 mm deeper, with their tissues swapped.
defaults: [spheres_shallow, _self_]

domain: {z: [12.0e-3, 20.0e-3]}

shapes:
  - {kind: ellipsoid, centre: [-2.0e-3, 0, 15.0e-3], radius: 0.8e-3, speed: 1600, attenuation: 0.7}
  - {kind: ellipsoid, centre: [2.0e-3, 0, 17.0e-3], radius: 0.5e-3, speed: 1400, attenuation: 0.05}
