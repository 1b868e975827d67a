# One run, or a population.
_target_: t4exp.studies.run.Run
