# What is the magnetisation of a ring of rotors in a field, to a part in a thousand? The study has
# no steps and no time: it chooses them itself.
model:
  kind: overdamped
  parameters: {N: 16}
  state:
    x[1..N]: 2*pi
  potential: -sum(cos(x[mod(i, N) + 1] - x[i]) + 0.5*cos(x[i]), i = 1..N)
observables:
  magnetisation: sum(cos(x[i]), i = 1..N)/N
schemes: [heun]
tolerance: 0.1%
