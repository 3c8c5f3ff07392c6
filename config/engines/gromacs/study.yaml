# Is my time step safe? Liquid argon in GROMACS. Times are in ps and energies in kJ/mol.
# Run it with: ergostep run THIS_FILE --allow-commands
simulator:
  command:
    - gmx genconf -f atom.gro -nbox 6 6 6 -o box.gro
    - gmx grompp -f argon.mdp -c box.gro -p argon.top -o run.tpr -maxwarn 1
    - gmx mdrun -deffnm run -nt {threads}
  inputs: [atom.gro, argon.top]
  # {step}, {count} and {seed} are filled in for each run, which has a folder of its own.
  templates: [argon.mdp]
  output: run.edr
  # A run that has blown up can hang.
  timeout: 600
observables:
  energy: Potential
  pressure: Pressure
steps: [0.04, 0.03, 0.02]
time: 600
burn_in: 20
order: 2
tolerance: {energy: 1%, pressure: 50}
