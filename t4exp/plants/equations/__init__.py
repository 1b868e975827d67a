"""Plants given as equations, from a file or built in, and their compiled solver.

A model passes through these modules in turn:

    document.py    opens the file, and refuses what cannot be solved, with sizes.py and modules.py
    sbml.py        turns the model into a System, with mathml.py and sbml_events.py
    timers.py      finds the jumps that happen at fixed times
    switches.py    finds where else formulas can jump, and holds them still for a step
    rosenbrock.py  writes one step of the solver, as formulas
    step.py        judges that step, with domain.py
    program.py     gathers the routines of a System, which machine.py compiles
    integrator.py  calls them, step after step; crossing.py and events.py handle the jumps
    undefined.py   names the value at which a rollout is stuck

terms.py has the formulas that all of them pass on, and plant.py makes the whole a Plant.
"""
