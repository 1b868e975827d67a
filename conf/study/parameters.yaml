_target_: t4exp.studies.thyroid.parameters.Parameters
