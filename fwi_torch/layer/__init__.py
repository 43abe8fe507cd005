"""An inversion as a differentiable layer."""
