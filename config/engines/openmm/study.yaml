# Is my time step safe? Liquid argon in OpenMM. Times are in ps and energies in kJ/mol.
# Run it with: ergostep run THIS_FILE --allow-commands
simulator:
  # {step}, {count} and {seed} are filled in for each run, which has a folder of its own.
  command: python argon.py {step} {count} {seed}
  inputs: [argon.py]
  output: out.csv
  timeout: 600
columns:
  U: Potential Energy (kJ/mole)
observables:
  energy: U
steps: [0.04, 0.03, 0.02]
time: 600
burn_in: 20
order: 2
tolerance: 1%
