# The file to read. Its format is recognised from its content; null means "take it from the file or the data".
# Numbers are in SI units. docs/formats.md and docs/recordings.md have the details.
path: null

# Any file
background_speed: null        # m/s
background_attenuation: null  # dB/cm/MHz
x_range: null                 # [left, right] edges of the domain, m
z_range: null                 # [top, bottom], m
y_range: null                 # [front, back], m; makes the problem 3D
band: null                    # [lowest, highest] frequency to use, Hz
frequencies: null             # or the frequencies themselves, Hz
conjugate: null               # true for spectra or IQ that follow the other time convention, exp(-jωt)

# Time-domain recordings
frequency_count: null         # frequencies across the band
frame: null                   # the frame to read, counted from 0; all, or a list, inverts a cine loop
gate: null                    # [first, last] time to keep, s; by default each trace keeps the domain's echoes

# What a recording lacks or has wrong: a number, or the name of a variable in the file, such as param/fs
sampling_frequency: null      # Hz
center_frequency: null        # Hz; needed only when the band lies above half the sampling frequency
demodulation_frequency: null  # Hz, for IQ samples
start_time: null              # s from time zero to the first sample: one value, one per transmit, or a time vector
pulse_delay: null             # s from an element's firing to the peak of the pulse
lens_delay: null              # s that a lens adds, one way; it is taken off the times, and gives the lens's thickness
lens_thickness: null          # m; alone, a lens whose delay the scanner has taken out. 0 says that there is none
lens_speed: null              # m/s in the lens; by default silicone's 1000
sound_speed: null             # m/s that the scanner assumed when it steered
element_positions: null       # m: x alone, or x, y, z
pitch: null                   # m, in place of element_positions for a linear array
element_width: null           # m
element_height: null          # m; for 3D, and for attenuation without a reference
elevation_focus: null         # m of depth at which the lens focuses across that height; inf if it does not
tx_delays: null               # s, (transmits, elements)
tx_angles: null               # rad, positive toward +x, in place of tx_delays for plane waves
tx_apodization: null          # (transmits, elements)
time_zero: null               # with tx_angles: first_element (it fires) or origin (the wave passes it)
receiver_order: null          # reversed, if the channels are stored from the last element to the first
mixer_time: null              # for IQ, where the mixer's phase is zero: absolute (at time zero) or first_sample

# Any other layout: see generic.yaml
samples: null                 # the variable that holds the channel data
axes: null                    # its axes in order, from frame, transmit, receiver, time and iq
frequency_unit: null          # of the variables named above: Hz, kHz or MHz
time_unit: null               # s, ms, us or ns
length_unit: null             # m, cm or mm
angle_unit: null              # rad or deg
