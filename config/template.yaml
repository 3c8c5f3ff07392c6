# An ergostep study. `ergostep check FILE` shows how it is understood; `ergostep run FILE` runs it.

model:                        # dX = drift dt + diffusion dW
  state: {x: 2*pi}            # each coordinate with its period, `real`, `positive` or [a, b]
  parameters: {tilt: 0.5}
  drift: {x: tilt - sin(x)}
  diffusion: {x: [1]}         # a row for each coordinate, an entry for each Wiener process
  # calculus: stratonovich    # ito by default
  # In place of drift and diffusion:  kind: overdamped (or langevin), potential: ..., beta: ...

observables:                  # the functions whose long-run means you want
  velocity: tilt - sin(x)

schemes:                      # `ergostep schemes` lists them
  - euler
  - heun
  # - {scheme: euler, noise: two_point}
  # - scheme: my_midpoint     # your own
  #   stages:
  #     - Y = X + h/2*f(X) + g(X)*dW/2
  #     - X' = X + h*f(Y) + g(X)*dW

steps: [0.4, 0.2, 0.1, 0.05]  # three or more, large enough for the bias to show
time: 2e3                     # averaged time of each replica
replicas: 256                 # independent trajectories
seed: 1

# burn_in: 20                 # time discarded first; chosen for you if left out
# start: {x: 0}
# control_variates: true      # a far smaller statistical error, with the same bias
# couple: true                # one Brownian path for all steps, which sharpens their differences
# tolerance: 1%               # gives the safe step. Without `time` and `steps`, the study plans itself
# sweep: {tilt: [0.25, 0.5, 1]}
