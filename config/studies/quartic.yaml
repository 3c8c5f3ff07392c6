# Euler blows up at the largest step, which is reported and left out. The implicit scheme is stable.
model:
  kind: overdamped
  state: {x: real}
  potential: x^4
observables:
  square: x^2
schemes: [euler, split_step]
steps: [0.2, 0.04, 0.02, 0.01]
time: 1e3
replicas: 256
seed: 9
