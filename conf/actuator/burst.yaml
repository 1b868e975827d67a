_target_: t4exp.world.actuator.BurstActuator

window_min: 120.0       # time between readings, and between changes of amplitude
t1_us: 500.0            # a micro-pulse: first phase
t2_us: 100.0            #   pause
t3_us: 500.0            #   second phase
t4_us: 950.0            #   pause
pulses_per_burst: 500
gap_s: 0.5              # between bursts
min_rest_s: 2879.0      # least time without bursts at the end of a window
rest_share: null        # or that time as a share of the window; the paper's is 0.4

threshold: 1.0e-4 * units.input  # commands below this give no field
map_slope: 0.2                   # amplitude per unit of command
amplitude_min: 0.0
amplitude_max: 0.1 * units.input
levels: null  # or the only amplitudes that the device can give, as in [0,480]
