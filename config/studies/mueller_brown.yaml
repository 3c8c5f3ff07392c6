# How does the step distort a free energy? Brownian dynamics on Mueller and Brown's surface.
model:
  kind: overdamped
  state: {x: real, y: real}
  definitions:
    bump(a, b, c, u, v): exp(a*(x - u)^2 + b*(x - u)*(y - v) + c*(y - v)^2)
  potential: >-
    -200*bump(-1, 0, -10, 1, 0) - 100*bump(-1, 0, -10, 0, 0.5)
    - 170*bump(-6.5, 11, -6.5, -0.5, 1.5) + 15*bump(0.7, 0.6, 0.7, -1, 1)
  beta: 0.05
observables: {y: y}
histograms:
  y: {range: [-0.3, 2], bins: 46}
steps: [3e-4, 1.5e-4, 7.5e-5]
time: 500
start: {x: -0.55, y: 1.45}
