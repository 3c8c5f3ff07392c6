"""The SDE: the spaces of its coordinates, its coefficients and its generator."""
