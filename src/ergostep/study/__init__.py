"""A study file, read once and turned into mathematics. Only this package knows of YAML."""
