# The waveform fit, whatever the data.
defaults: [default, _self_]

fit: waveform
