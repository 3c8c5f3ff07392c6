# Only y is shaken. The drift passes that on to x.
model:
  state: {x: 2*pi, y: 2*pi}
  drift:
    x: sin(y) + 0.3*sin(x)
    y: sin(y) - 0.5*sin(x)
  diffusion:
    x: [0]
    y: [sqrt(2)]
observables:
  cosines: cos(x) + cos(y)
schemes: [euler, heun]
steps: [0.2, 0.1, 0.05, 0.025]
time: 2e3
replicas: 256
seed: 2
claims: all
