model:
  parameters: {N: 33}
  state: {"x[1..N]": real}
  drift: {"x[i]": "3*(x[mod(i, N) + 1] - x[mod(i - 2, N) + 1]) - 2*x[i]"}
  diffusion: 1
observables: {v: "sum(x[i]^2, i = 1..N)/N"}
steps: 0.08
time: 10
burn_in: 10
replicas: 8
