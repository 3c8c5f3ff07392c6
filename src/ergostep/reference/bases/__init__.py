"""Bases of one coordinate, their products, and the stationary law of a generator in them."""
