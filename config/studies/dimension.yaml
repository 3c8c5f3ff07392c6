# Adjust or extrapolate? With the steps held fixed, MALA accepts less and less as the dimension
# grows, while the unadjusted scheme's bias stays as it is.
model:
  kind: overdamped
  parameters: {N: 1}
  state:
    x[1..N]: real
  potential: sum(x[i]^2/2 + log(cosh(x[i])), i = 1..N)
observables:
  spread: sum(x[i]^2, i = 1..N)/N
schemes: [euler, mala]
steps: [0.4, 0.2, 0.1]
time: 1000
start:
  x[i]: sin(i)
sweep:
  N: [1, 4, 64, 256, 1024]
