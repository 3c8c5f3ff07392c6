# An angle and its momentum. The Gibbs law gives cos the mean I1(1)/I0(1).
model:
  kind: langevin
  state: {q: 2*pi}
  potential: -cos(q)
observables:
  cos: cos(q)
  momentum: p_q^2
schemes: [baoab, obabo]
steps: [0.8, 0.6, 0.4, 0.2]
time: 1e5
replicas: 256
seed: 6
