# A bare array of channel data, as k-Wave and Field II give. Copy this file, or add keys on the command line:
#   data=generic data.path=scan.mat data.sampling_frequency=40e6 data.pitch=0.3e-3
# With as many transmits as elements, each element is taken to fire alone at time zero. Otherwise set tx_delays,
# or tx_angles and time_zero. auto.yaml lists every key.
defaults: [auto]

samples: null  # the largest array in the file
axes: [time, receiver, transmit]  # k-Wave in MATLAB saves [receiver, time]
