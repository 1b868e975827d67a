"""Plants given as equations, from a file or built in, and their compiled solver.

A model passes through these modules in turn:

    document.py    opens the file, and refuses what cannot be solved
    sbml.py        turns the model into a System, with mathml.py for its formulas
    rosenbrock.py  writes one step of the solver for that System, as formulas
    machine.py     compiles those formulas to machine code
    integrator.py  calls that code, step after step, for a batch of cultures

terms.py has the formulas that all of them pass on, and plant.py makes the whole a Plant.
"""
