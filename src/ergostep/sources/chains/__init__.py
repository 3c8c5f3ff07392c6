"""A chain's runs, simulated in shards."""
