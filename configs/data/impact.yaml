# The full-matrix RF files of IMPACT.
defaults: [auto]

samples: null  # its name varies; the largest array is taken
axes: [time, receiver, transmit]
start_time: time  # a time vector, which also gives the sampling frequency
element_positions: rxAptPos
