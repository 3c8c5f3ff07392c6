"""Schemes, each written once as a function that builds a Markov chain."""
