model: {kind: langevin, state: {q: 2*pi}, potential: -cos(q)}
observables: {height: cos(q)}
schemes: [obabo]
steps: [0.8, 0.4, 0.2]
time: 100
replicas: 4
couple: true
tolerance: 0.1
