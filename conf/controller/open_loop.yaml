# One constant amplitude.
_target_: t4exp.control.open_loop.OpenLoop
_presets_: [open_loop]

amplitude: scales.typical_amplitude
