"""What a model's formulas show that its samples cannot: wells, tails, stiffness and balance."""
