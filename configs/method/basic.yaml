# The paper's baseline: the same loop without TV.
defaults: [paper, _self_]

tv_weight: 0.0
