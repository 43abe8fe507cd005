# Speed from the phases of a clinical probe's speckle. docs/tomography.md explains it.
defaults: [default, _self_]

fit: tomography
