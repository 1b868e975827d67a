_target_: t4exp.studies.log.ShowLog
