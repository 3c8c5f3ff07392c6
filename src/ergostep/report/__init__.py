"""Figures and pages, made from the tables alone."""
