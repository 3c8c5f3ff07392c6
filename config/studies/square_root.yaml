# The Cox-Ingersoll-Ross process, under each rule for a step that lands below zero. Its law is a
# Gamma distribution, with the mean theta and the variance theta sigma^2/(2 kappa).
model:
  state: {v: positive}
  parameters: {kappa: 1, theta: 0.04, sigma: 0.3}
  drift: {v: kappa*(theta - v)}
  diffusion: {v: [sigma*sqrt(v)]}
observables:
  level: v
schemes: [euler, {scheme: euler, boundary: project}, {scheme: euler, boundary: truncate}]
steps: [0.2, 0.1, 0.05, 0.025]
time: 2e4
replicas: 256
