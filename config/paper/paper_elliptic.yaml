# Overdamped motion in the potential cos(x), with a scheme of each order.
model:
  state: {x: 2*pi}
  drift: {x: sin(x)}
  diffusion: {x: [sqrt(2)]}
observables:
  cos: cos(x)
schemes: [euler, heun]
steps: [0.2, 0.1, 0.05, 0.025]
time: 2e3
replicas: 256
seed: 1
claims: all
