# The solid cyst, 5 mm deeper.
defaults: [solid_cyst, _self_]

shapes:
  - kind: ellipse
    centre: [0, 20.0e-3]
    radius: 10.0e-3
    speed: 1620
    attenuation: 1.2
    speckle: 10
    wall: {thickness: 0.8e-3, speed: 1580, speckle: 0}
