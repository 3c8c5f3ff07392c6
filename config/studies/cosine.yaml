# Overdamped motion in the potential cos(x), whose Gibbs law gives cos the mean -I1(1)/I0(1).
model:
  state: {x: 2*pi}
  drift: {x: sin(x)}
  diffusion: {x: [sqrt(2)]}
observables:
  cos: cos(x)
  cos2: cos(2*x)
schemes: [euler, {scheme: euler, noise: two_point}, split_step, heun]
steps: [0.4, 0.2, 0.1, 0.05]
time: 1e4
replicas: 256
seed: 1
