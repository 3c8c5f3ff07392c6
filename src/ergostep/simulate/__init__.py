"""From a chain to block sums, through a Numba kernel vectorised across replicas."""
