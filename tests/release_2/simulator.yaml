simulator: {command: python engine.py, templates: engine.py, output: out.csv}
observables: {square: x^2}
steps: [0.8, 0.4]
time: 400
order: 1
