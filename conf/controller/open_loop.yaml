# One constant amplitude.
_target_: t4exp.control.open_loop.OpenLoop
amplitude: 0.02
