# With s = 1 - step^2/4, the means of (q^2, p^2) are (1, s) for baoab, (1, 1/s) for aboba and
# (1/s, 1) for obabo.
model:
  kind: langevin
  state: {q: real}
  potential: q^2/2
observables:
  position: q^2
  momentum: p_q^2
schemes: [baoab, aboba, obabo]
steps: [0.8, 0.4, 0.2]
time: 1e4
replicas: 256
seed: 5
