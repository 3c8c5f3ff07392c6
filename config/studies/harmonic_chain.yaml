# Does a harmonic chain obey Fourier's law? It does not: the flux between two baths stays the same
# as the chain grows (Rieder, Lebowitz and Lieb 1967).
model:
  kind: langevin
  parameters: {N: 4}
  state:
    q[1..N]: real
  potential: (q[1]^2 + q[N]^2 + sum((q[i + 1] - q[i])^2, i = 1..N - 1))/2
  friction: {"q[i]": 0, "q[1]": 1, "q[N]": 1}
  beta: {"q[i]": 1, "q[1]": 0.5}
observables:
  flux: sum((q[i] - q[i + 1])*(p_q[i] + p_q[i + 1])/2, i = 1..N - 1)/(N - 1)
schemes: [baoab]
steps: [0.4, 0.2, 0.1]
time: 1e5
sweep:
  N: [2, 3, 4, 6, 8, 12]
