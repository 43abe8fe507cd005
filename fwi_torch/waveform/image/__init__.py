"""The image under its priors: Algorithm 1, with frequency continuation."""
