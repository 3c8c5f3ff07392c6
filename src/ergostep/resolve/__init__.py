"""A study file resolved into what the stages work on: a model and its runs, or series."""
