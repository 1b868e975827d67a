# The lowest or the highest amplitude, by the side of the target on which the reading lies.
_target_: t4exp.control.on_off.OnOff
_presets_: [on_off]

hysteresis: 0.0  # it switches only once the reading is this far past the target
