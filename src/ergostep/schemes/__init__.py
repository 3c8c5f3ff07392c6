"""Schemes, each written once as a symbolic step."""
