"""Short runs that decide what a study's jobs will be."""
