_target_: t4exp.studies.sensitivity.Sensitivity
_presets_: [sensitivity]

# One at a time: every parameter up and down by `change`, and then `more_changes`.
change: 0.1
more_changes: []  # as in [a=0.004, N=3 a=0.0003]
amplitude: 0.6 * scales.typical_amplitude
horizon_h: 100 * scales.window_min / 60
last_h: 10 * scales.window_min / 60

# The staircase along which readings are differentiated.
probe_amplitudes:
  - 0.0
  - 1.0 * scales.typical_amplitude
  - 0.4 * scales.typical_amplitude
  - 1.4 * scales.typical_amplitude
  - 0.7 * scales.typical_amplitude
  - 0.25 * scales.typical_amplitude
  - 1.1 * scales.typical_amplitude
  - 0.85 * scales.typical_amplitude
probe_windows_each: 5
identified_within_pct: 10

sobol_metric: true_iae
sobol_samples: 512  # a power of 2; the study makes about 20 times as many runs

# Basal level, steady mean and ripple, from the public release of Dey, Zlobina, Rondoni and Gomez.
# They are not in the paper.
published:
  alpha1=2.9772: [4.10707, 12.47938, 1.05986]
  alpha1=3.6388: [4.10707, 14.43767, 1.26661]
  K=1.0755: [4.10707, 15.72274, 1.38793]
  K=1.3145: [4.10707, 11.75021, 0.97659]
  n=1.8: [4.10707, 28.10221, 1.91431]
  n=2.2: [4.10707, 7.05585, 0.38028]
  gamma1=0.02664: [4.10707, 14.54494, 1.27706]
  gamma1=0.03256: [4.10707, 12.56928, 1.06999]
  alpha=151.88616: [4.10707, 12.47938, 1.05986]
  alpha=185.63864: [4.10707, 14.43767, 1.26661]
  beta=0.009: [5.33576, 15.99375, 1.24081]
  beta=0.011: [3.20798, 11.33393, 1.07556]
  c=0.225: [3.12392, 12.11289, 1.17998]
  c=0.275: [5.20718, 14.79445, 1.14470]
  kappa=0.9: [3.75361, 12.65931, 1.13547]
  kappa=1.1: [4.45035, 14.21037, 1.19286]
  K2=900: [5.33576, 15.99375, 1.24190]
  K2=1100: [3.20798, 11.33393, 1.07482]
  alpha_I=0.9: [3.72466, 12.37928, 1.09130]
  alpha_I=1.1: [4.48368, 14.5007, 1.23543]
  gamma_I=0.0036: [4.48789, 14.28997, 1.19781]
  gamma_I=0.0044: [3.78618, 12.73513, 1.13701]
  alpha_Tg=0.9: [3.72466, 12.37927, 1.09012]
  alpha_Tg=1.1: [4.48368, 14.50072, 1.23670]
  gamma_Tg=0.036: [4.48789, 14.28996, 1.19542]
  gamma_Tg=0.044: [3.78618, 12.73514, 1.13861]
  gamma_int=0.13536: [4.32354, 14.17394, 1.22854]
  gamma_int=0.16544: [3.91125, 12.82233, 1.11139]
  omega=0.135: [3.89064, 12.75476, 1.10553]
  omega=0.165: [4.30292, 14.10635, 1.22268]
  gamma_ext=0.009: [4.56341, 14.96033, 1.29547]
  gamma_ext=0.011: [3.7337, 12.24027, 1.06162]
  a=0.004: [4.10707, 13.37988, 14.58972]
  a=0.002: [4.10707, 13.42621, 8.22783]
  a=0.001: [4.10707, 13.4643, 1.16703]
  a=0.0005: [4.10707, 13.46572, 0.01825]
  a=0.00025: [4.10707, 13.46571, 0.00005]
  N=3 a=0.0003: [4.10707, 13.46565, 0.67476]
  N=20 a=0.002: [4.10707, 13.45656, 3.45721]
  h=2: [30.2598, 37.29671, 0.54534]
