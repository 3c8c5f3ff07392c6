# Stochastic resonance: at what noise does a double well follow a weak, slow rocking best? The
# observable is the amplitude of the motion that is in phase with the force.
model:
  kind: overdamped
  state: {x: real}
  parameters: {A: 0.1, omega: 0.1, strength: 0.2}
  potential: x^4/4 - x^2/2
  force: {x: A*cos(omega*t)}
  period: 2*pi/omega
  beta: 1/strength
observables:
  amplitude: 2*x*cos(omega*t)
schemes: [heun]
steps: [0.1, 0.05, 0.025]
time: 5e4
sweep:
  strength: [0.06, 0.1, 0.15, 0.2, 0.3, 0.5]
