# The posterior of a logistic regression, with a normal prior. The data are simulated.
model:
  kind: overdamped
  state: {a: real, b: real}
  parameters:
    dose: {file: regression.csv, column: dose}
    cured: {file: regression.csv, column: cured}
  definitions:
    odds(i): a + b*dose[i]
  potential: (a^2 + b^2)/8 + sum(softplus(odds(i)) - cured[i]*odds(i), i = 1..len(dose))
observables:
  slope: b
  helps: b > 1
steps: [0.02, 0.01, 0.005]
time: 200
