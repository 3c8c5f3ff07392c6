# Seven Lennard-Jones atoms in the plane, in a weak trap. They start as a hexagon round the first.
model:
  kind: langevin
  parameters: {N: 7}
  state:
    x[1..N]: real
    y[1..N]: real
  definitions:
    r2(i, j): (x[i] - x[j])^2 + (y[i] - y[j])^2
    lj(s): 4*(s^-6 - s^-3)
    U: sum(sum(lj(r2(i, j)), j = i + 1..N), i = 1..N)
  potential: U + sum(x[i]^2 + y[i]^2, i = 1..N)/4
  beta: 4
observables:
  energy: U/N
start:
  x[i]: (i > 1)*1.12*cos(pi*i/3)
  y[i]: (i > 1)*1.12*sin(pi*i/3)
schemes: [baoab]
steps: [0.02, 0.014, 0.01]
time: 2e3
