# Stochastic resonance: a double well, rocked in time. The observable is the response in phase.
model:
  kind: overdamped
  state: {x: real}
  parameters: {A: 0.3, omega: 0.5}
  potential: x^4/4 - x^2/2
  force: {x: A*cos(omega*t)}
  period: 2*pi/omega
  beta: 3
observables:
  response: x*cos(omega*t)
schemes: [euler, heun]
steps: [0.1, 0.05, 0.025]
time: 1e4
