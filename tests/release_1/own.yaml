model:
  state: {x: 2*pi}
  parameters: {tilt: 0.5}
  drift: {x: tilt - sin(x)}
  diffusion: {x: [1]}
observables:
  cos: cos(x)
schemes:
  - scheme: my_heun
    order: 2
    stages:
      - Y = X + h*f(X) + g(X)*dW
      - X' = X + h/2*(f(X) + f(Y)) + g(X)*dW
steps: [0.8, 0.4, 0.2]
time: 100
replicas: 4
seed: 3
control_variates: true
claims: [assumption, expansion]
