# Holds the amplitude for the whole window. The amplitude is the plant's input itself.
_target_: t4exp.world.actuator.HoldActuator

window_min: 120.0
amplitude_min: 0.0
amplitude_max: 0.1
