# The thyroid scenario under a probe of 7 MHz, whose pitch of 1.4 wavelengths sends grating lobes.
defaults: [thyroid, _self_]

angles: {first: -18, last: 18, count: 13}
frequencies: {first: 5.3e+6, last: 8.7e+6, count: 16}
noise: 0.005  # of the whole record's RMS, which the shallow echoes set
