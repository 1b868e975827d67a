# The amplitude is an amount, given at an even rate at the start of each window. The plant's input is
# that rate, in the plant's own unit of time.
_target_: t4exp.world.actuator.BolusActuator

window_min: 120.0
duration_min: 1.0
threshold: 0.0  # a PID's commands below this give nothing
map_slope: 1.0  # amount per unit of command
amplitude_min: 0.0
amplitude_max: 0.1 * units.input
levels: null  # or the only amounts that the device can give, as in [0,5,10]
