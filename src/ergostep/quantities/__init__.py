"""What a study measures, and what a chain must accumulate for it."""
