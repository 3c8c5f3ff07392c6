"""From a symbolic step to block sums, through a Numba kernel vectorised across replicas."""
