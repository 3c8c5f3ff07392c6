model:
  kind: overdamped
  state: {x: real}
  potential: x^2/2
observables:
  square: {formula: x^2, mean: 1}
schemes: [{scheme: split_step, noise: three_point}]
steps: [0.4, 0.2]
time: 50
replicas: 4
start: {x: 1}
sweep: {beta: [1, 2]}
