# The full-matrix IQ files of dbua (differentiable beamforming for ultrasound autofocusing).
defaults: [auto]

samples: iqdata
axes: [transmit, receiver, time]
sampling_frequency: fs
demodulation_frequency: fd
start_time: t0
element_positions: elpos
mixer_time: first_sample
