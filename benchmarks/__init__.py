"""Measurements of speed, scale and calibration. docs/performance.md has the results."""
