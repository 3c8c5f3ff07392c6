# The mean of x^2 is 1. Euler gives 1/(1 - step/2), and leimkuhler_matthews gives 1 at any step.
model:
  state: {x: real}
  drift: {x: -x}
  diffusion: {x: [sqrt(2)]}
observables:
  square: x^2
schemes: [euler, leimkuhler_matthews]
steps: [0.4, 0.2, 0.1, 0.05]
time: 1e4
replicas: 256
seed: 4
