"""Answers without sampling: the Poisson equation, transfer operators and bias expansions."""
