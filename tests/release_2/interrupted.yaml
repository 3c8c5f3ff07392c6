model: {kind: langevin, state: {q: 2*pi}, potential: -cos(q)}
observables: {cos: cos(q)}
schemes: [baoab]
steps: 0.5
time: 1e7
burn_in: 20
replicas: 1
reference: false
