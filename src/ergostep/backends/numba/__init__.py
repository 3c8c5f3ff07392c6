"""From a chain to machine code: a Numba kernel, vectorised across replicas."""
