# Only y is shaken. The drift passes that on to x.
model:
  state: {x: 2*pi, y: 2*pi}
  drift:
    x: sin(y) + 0.3*sin(x)
    y: 0.5*cos(x) + 0.5*sin(y)
  diffusion:
    x: [0]
    y: [1]
observables:
  cos: cos(x)
schemes: [euler, heun]
steps: [0.4, 0.2, 0.1, 0.05]
time: 2e4
replicas: 256
seed: 3
