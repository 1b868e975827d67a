# What study=live reads and drives: here the cultures that a plain run would simulate.
_target_: t4exp.live.devices.simulated.Simulated
