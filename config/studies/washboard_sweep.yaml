# Transport down a tilted periodic potential. Near the tilt 1, where the wells vanish, the
# diffusivity is several times that of a free particle, which is 0.05 (Reimann and others,
# Phys. Rev. Lett. 87, 010602, 2001).
model:
  kind: overdamped
  state: {x: 2*pi}
  parameters: {tilt: 0.5}
  potential: -cos(x) - tilt*x
  beta: 20
observables:
  velocity: velocity(x)
  diffusivity: diffusivity(x)
schemes: [heun]
steps: [0.4, 0.2, 0.1]
time: 2e4
seed: 10
sweep:
  tilt: [0.7, 0.8, 0.9, 0.95, 1, 1.05, 1.1, 1.2, 1.4, 1.7]
