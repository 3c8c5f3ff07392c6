"""Reading a study file: its text, its keys and its formulas."""
