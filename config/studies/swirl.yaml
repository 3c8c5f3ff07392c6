# Two dimensions with a rotating drift, and two noises that do not commute.
model:
  state: {x: 2*pi, y: 4}
  drift:
    x: sin(x) + 0.7*cos(pi*y/2)
    y: 0.5*sin(pi*y/2) - 0.6*cos(x)
  diffusion:
    x: [1.2, 0.3*sin(pi*y/2)]
    y: [0.4, 1 + 0.2*cos(x)]
observables:
  cos: cos(x)
  mixed: sin(x)*cos(pi*y/2)
schemes: [euler, split_step]
steps: [0.2, 0.1, 0.05, 0.025]
time: 4e3
replicas: 256
seed: 2
