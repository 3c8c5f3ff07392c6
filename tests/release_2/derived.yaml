model:
  kind: overdamped
  parameters: {k: 1}
  state: {x: real}
  potential: k*x^2/2
observables:
  x: x
  spread: var(x)
  memory: green_kubo(x)
  slope: response(var(x), k)
histograms: {x: {bins: 4, range: [-2, 2]}}
steps: 0.4
time: 100
replicas: 2
