# The paper's 3D case in the whole volume under its array, for `method=paper`: matrix-free, on all ten frequencies.
# The paper gives the array, the band and the spheres, but neither their depths nor its domain.
defaults: [spheres_shallow, _self_]

spacing: 0.1e-3
domain: {x: [-9.6e-3, 9.6e-3], y: [-5.0e-3, 5.0e-3]}
