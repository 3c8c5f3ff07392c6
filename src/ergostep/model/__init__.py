"""The SDE as expressions: building, differentiating, evaluating and checking them."""
