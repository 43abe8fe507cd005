# A fluid cyst at the background's speed, which only its wall and its low attenuation reveal.
defaults: [solid_cyst, _self_]

shapes:
  - kind: ellipse
    centre: [0, 15.0e-3]
    radius: 10.0e-3
    speed: 1540
    attenuation: 0.02
    speckle: 0
    wall: {thickness: 0.8e-3, speed: 1580, speckle: 0}
