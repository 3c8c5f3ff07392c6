model: {state: {x: 2*pi}, drift: {x: 0.5 - sin(x)}, diffusion: {x: [1]}}
observables: {cos: cos(x)}
steps: [0.4, 0.2]
time: 20
replicas: 2
claims: [assumption]
