"""A scheme's own law, the expansion of its bias, and its order conditions."""
