model:
  kind: overdamped
  parameters: {N: 33}
  state: {"x[1..N]": 2*pi}
  potential: -sum(cos(x[mod(i, N) + 1] - x[i]), i = 1..N)
observables: {bond: "sum(cos(x[mod(i, N) + 1] - x[i]), i = 1..N)/N"}
schemes: [heun, split_step]
steps: 0.2
time: 10
burn_in: 10
replicas: 2
reference: false
