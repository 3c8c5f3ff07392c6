# The mean velocity down a tilted periodic potential, as the tilt grows.
model:
  state: {x: 2*pi}
  parameters: {tilt: 0.5}
  drift: {x: tilt - sin(x)}
  diffusion: {x: [1]}
observables:
  velocity: tilt - sin(x)
schemes: [euler]
steps: [0.2, 0.1, 0.05]
time: 2e3
replicas: 256
seed: 10
sweep:
  tilt: [0.25, 0.5, 1, 1.5]
