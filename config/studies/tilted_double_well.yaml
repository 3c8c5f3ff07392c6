# The model of Kieninger and Keller (J. Chem. Theory Comput. 18, 5792, 2022). At step 0.2 their
# data give (0.92012, 1.00089) for baoab and (1.09125, 0.87306) for aboba, each to about 3e-5.
model:
  kind: langevin
  state: {q: real}
  potential: (q^2 - 1)^2 + q
observables:
  kinetic: p_q^2
  virial: q*(4*q^3 - 4*q + 1)
schemes: [baoab, aboba]
steps: [0.2, 0.1, 0.05]
time: 1e4
replicas: 256
seed: 7
