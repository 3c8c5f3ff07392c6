"""The ways to step a chain."""
