# What the lab does. Controllers may know it. The paper reads once a window, with instant results.
_target_: t4exp.world.protocol.LabProtocol

read_every_h: null      # a multiple of the window; null reads at every window
replicates: 1           # readings of each sample
first_replicates: null  # readings at hour 0; null takes `replicates`
result_delay_h: 0.0     # from taking a sample to knowing its value
visit_hours: null       # the times of day at which anyone reads, as in [8,12,16]
start_clock_h: 8.0      # the time of day of hour 0
blank_every_h: null     # hours between readings of a blank, whose true level is 0; null reads none
