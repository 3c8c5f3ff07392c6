series:
  - {file: coarse.csv, step: 0.4, interval: 0.8}
  - {file: fine.csv, step: 0.2, interval: 0.8}
observables: {square: x2}
order: 1
confidence: 0.9
