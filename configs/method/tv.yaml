# The waveform fit under TV alone, with no regions.
defaults: [waveform, _self_]

region_attempts: 0
