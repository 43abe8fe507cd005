# The solid cyst under a layer of muscle. The inversion starts from that layer, blurred by 1 mm.
defaults: [solid_cyst, _self_]

shapes:
  - kind: layer
    top: 3.0e-3
    bottom: 11.0e-3
    speed: 1590
    attenuation: 0.7
    known: true
  - kind: ellipse
    centre: [0, 23.0e-3]
    radius: 10.0e-3
    speed: 1620
    attenuation: 1.2
    speckle: 10
    wall: {thickness: 0.8e-3, speed: 1580, speckle: 0}
