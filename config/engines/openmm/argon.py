"""125 atoms of liquid argon. The arguments are the step in ps, the number of steps and a seed."""

import itertools
import sys

import openmm
from openmm import app

step, count, seed = float(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3])
spacing, cells = 0.37, 5

system, forces = openmm.System(), openmm.NonbondedForce()
side = spacing * cells
system.setDefaultPeriodicBoxVectors((side, 0, 0), (0, side, 0), (0, 0, side))
forces.setNonbondedMethod(forces.CutoffPeriodic)
forces.setCutoffDistance(0.85)
sites = [[spacing * k for k in cell] for cell in itertools.product(range(cells), repeat=3)]
for _ in sites:
    system.addParticle(39.948)
    forces.addParticle(0, 0.3405, 0.996)
system.addForce(forces)

integrator = openmm.LangevinMiddleIntegrator(120, 1, step)
integrator.setRandomNumberSeed(seed)
simulation = app.Simulation(app.Topology(), system, integrator)
simulation.context.setPositions(sites)
simulation.context.setVelocitiesToTemperature(120, seed)
simulation.reporters.append(
    app.StateDataReporter("out.csv", 5, step=True, time=True, potentialEnergy=True)
)
simulation.step(count)
