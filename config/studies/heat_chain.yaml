# Heat flows along a Fermi-Pasta-Ulam-Tsingou chain, from a hot bath at one end to a cold one.
model:
  kind: langevin
  parameters: {N: 32}
  state:
    q[1..N]: real
  definitions:
    spring(r): r^2/2 + r^4/4
    tension(r): r + r^3
  potential: spring(q[1]) + sum(spring(q[i + 1] - q[i]), i = 1..N - 1) + spring(q[N])
  friction:
    q[i]: (i < 2) + (i > N - 1)
  beta:
    q[i]: 1
    q[1]: 0.5
observables:
  flux: -sum(p_q[i]*tension(q[i + 1] - q[i]), i = 1..N - 1)/(N - 1)
schemes: [baoab]
steps: [0.16, 0.08, 0.04]
time: 5e3
