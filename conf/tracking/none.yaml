_target_: t4exp.output.tracking.NoTracking
