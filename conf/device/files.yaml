_target_: t4exp.live.devices.files.Files

readings: null  # the export that the instrument keeps writing; the keys under `log` say how to read it
doses: null     # the CSV file that is replaced at each sample
