model:
  kind: overdamped
  parameters: {N: 4}
  state: {"x[1..N]": real}
  potential: sum(x[i]^2/2 + x[i]^4/4, i = 1..N)
observables: {square: "sum(x[i]^2, i = 1..N)/N"}
tolerance: 0.2
steps: [0.1, 0.05, 0.025]
