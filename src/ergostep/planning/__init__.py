"""The cheapest runs that reach a tolerance, from what shorter ones have shown."""
