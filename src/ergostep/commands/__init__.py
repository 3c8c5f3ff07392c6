"""The commands. Each is a function of its name, which takes the parsed arguments."""
