# An open chain. Its bonds are independent, so a bond's cosine has the mean I1(beta)/I0(beta).
model:
  kind: overdamped
  parameters: {N: 64}
  state:
    x[1..N]: 2*pi
  potential: -sum(cos(x[i] - x[i+1]), i = 1..N-1)
  beta: 1
observables:
  bond:
    formula: sum(cos(x[i] - x[i+1]), i = 1..N-1)/(N - 1)
    mean: 0.446389965896535
schemes: [euler]
steps: [0.1, 0.05, 0.025]
time: 1e3
replicas: 64
seed: 8
