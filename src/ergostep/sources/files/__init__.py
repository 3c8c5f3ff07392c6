"""Other simulators' files: a reader for each format, and their rows as block sums."""
