# Holds the amplitude for the whole window. The amplitude is the plant's input itself.
_target_: t4exp.world.actuator.HoldActuator

window_min: 120.0
threshold: 0.0  # a PID's commands below this give no input
map_slope: 1.0  # amplitude per unit of command
amplitude_min: 0.0  # may be negative, for a plant from a file
amplitude_max: 0.1 * units.input
levels: null  # or the only amplitudes that the device can give, as in [0,480]
