# Which splitting samples positions best at high friction? Leimkuhler and Matthews (2013) find that
# BAOAB's bias then falls as the fourth power of the step, and not the second.
model:
  kind: langevin
  state: {q: 2*pi}
  potential: -cos(q)
  friction: 50
observables: {height: cos(q)}
schemes: [baoab, aboba, obabo]
steps: [0.8, 0.4, 0.2]
time: 1e6
replicas: 256
