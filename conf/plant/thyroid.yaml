# The paper's nominal plant. Rates are per second; levels are in arbitrary units (a.u.).
_target_: t4exp.plants.thyroid.model.Thyroid

# Field-responsive promoter
alpha1: 3.308      # greatest production, a.u./s
K: 1.195           # field at half activation
n: 2.0             # Hill exponent
gamma1: 0.0296     # decay, 1/s

# Delay cascade, with mean delay N/a
N: 10              # stages, at most 100
a: 0.001           # rate of each stage, 1/s

# Transcription factor NKX2.1
alpha: 168.7624    # production by the last stage, 1/s
beta: 0.01         # decay, 1/s
c: 0.25            # basal production, a.u./s

# Synthesis and release
kappa: 1.0         # greatest rate constant, 1/(a.u. s)
K2: 1000.0         # NKX2.1 at half activation, a.u.
h: 3.0             # Hill exponent
alpha_I: 1.0       # iodide supply, a.u./s
gamma_I: 0.004     # iodide loss, 1/s
alpha_Tg: 1.0      # thyroglobulin supply, a.u./s
gamma_Tg: 0.04     # thyroglobulin loss, 1/s
gamma_int: 0.1504  # loss of T4 inside the cells, 1/s
omega: 0.15        # release, 1/s
gamma_ext: 0.01    # loss of T4 from the medium, 1/s

initial_level: 0.0 # iodide, thyroglobulin and both T4 pools at time 0, a.u.
start_amplitude: null  # the culture had settled under this by hour 0; 0 is a rested one
uncertain: null        # the parameters that may differ between cultures; null takes all
parameters_are_known: true  # to within study.prior_log_sd, so a fit moves only the main ones

# A lab's own units, which study=calibrate finds
output_scale: 1.0  # units of reading for each a.u.
input_scale: 1.0   # units of amplitude for each a.u.
unit: a.u.

# The defaults of the other groups are stated against these; docs/plants.md explains each.
scales:
  direction: 1
  output_span: 45.0
  lowest: 0.0
  # If all of the scarcer substrate became hormone.
  highest: min(alpha_I, alpha_Tg) * (omega / (omega + gamma_int)) / gamma_ext
  amplitude_max: 0.1
  typical_amplitude: 0.02
  mean_delay_s: N / a
  # Three standard deviations of the cascade, and the time in which a static well empties.
  delay_span_s: (N + 3 * sqrt(N)) / a + max(0, 1 / gamma_ext - 1 / a)
  window_min: 120.0
  disturbance_gain: 100.0
  main_parameters: [alpha, gamma_ext, a, c]
  settles_monotonically: true

# These replace defaults. Each PID controller also takes the presets of those above it.
presets:
  parameters:  # the paper's Table 4
    {alpha1: 0.08, K: 0.08, gamma1: 0.08, alpha: 0.08, kappa: 0.10, K2: 0.10, gamma_I: 0.08,
     alpha_Tg: 0.08, gamma_Tg: 0.08, gamma_int: 0.08, omega: 0.08, gamma_ext: 0.08, _others_: 0.0}

  fixed_pid:  # gains that work on the normal actuator, and the paper's limits
    kp: 3.3e-3 * units.gain
    ki: 4.6e-6 * units.gain
    kd: 1.2e-5 * units.gain
    law:
      anti_windup: 0.35 / units.gain
      integral_max: 2.0e+6 * units.output
      command_min: 0.0
      command_max: 100 * units.input
      command_step_max: 25 * units.input
      amplitude_step_max: 0.03 * units.input

  no_band_lock:
    kp: 2.0e-3 * units.gain
    ki: 5.0e-7 * units.gain
    kd: 1.0e-6 * units.gain
    adapt:
      kp: {min: 1.0e-6 * units.gain, max: 0.1 * units.gain, step_size: 5.0e-2 * units.gain,
           step_max: 2.0e-4 * units.gain, difference_min: 1.0e-6 * units.gain}
      ki: {min: 1.0e-9 * units.gain, max: 0.01 * units.gain, step_size: 5.0e-3 * units.gain,
           step_max: 2.0e-7 * units.gain, difference_min: 1.0e-9 * units.gain}
      kd: {max: 0.1 * units.gain, step_size: 1.0e-2 * units.gain,
           step_max: 2.0e-5 * units.gain, difference_min: 1.0e-6 * units.gain}
      flip_integral_factor: 0.5
    estimator: {trend_sd_per_h: 0.002}

  apid:
    lock: {eta_out: 0.08, k_lock: 5.0e-4 * units.gain, eta_basal: 2.0e-4 * units.gain}

  rapid:
    kp: 1.5e-3 * units.gain
    ki: 5.0e-6 * units.gain
    law: {command_step_max: 35 * units.input, amplitude_step_max: 0.05 * units.input}
    lock: {eta_out: 0.12, k_lock: 8.0e-4 * units.gain, eta_basal: 3.0e-4 * units.gain}

  mpc:
    moves: 4
    move_growth: 1.0
    iterations: 2
    reweightings: 12
    amplitude_step_max: 0.05 * units.input
    excess_weight: 18.0
    estimator: {trend_sd_per_h: 0.002}

  sensitivity:  # the delay's mean and shape, and the Hill exponent of synthesis
    more_changes: [a=0.004, a=0.002, a=0.001, a=0.0005, a=0.00025, N=3 a=0.0003, N=20 a=0.002, h=2]
