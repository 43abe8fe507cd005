# ArraySteelPins.mat of the Synaptus toolbox (M. H. Skjelvareid, JOSS 7(76) 4185, 2022): a full matrix, in water.
defaults: [auto]

samples: data
axes: [transmit, time, receiver]  # a cell's index is the first axis
sampling_frequency: fs
start_time: MWB
sound_speed: cp
frequency_unit: MHz
time_unit: us

# What the file lacks
pitch: 1.0e-3
element_width: 0.85e-3
pulse_delay: 0.7e-6

# The region to image. These frequencies tell depths apart over 14.3 mm, so no ghost falls within it.
x_range: [-15.0e-3, 15.0e-3]
z_range: [33.0e-3, 47.0e-3]
band: [2.5e+6, 4.0e+6]
frequency_count: 30
