# The nominal plant, with the amplitudes that the controller chooses for it.
_target_: t4exp.studies.thyroid.sbml.Sbml
