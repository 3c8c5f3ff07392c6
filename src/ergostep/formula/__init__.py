"""Formulas: their grammar, and the graph of expressions that they become."""
