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
uncertain: null        # the values that may differ between cultures; null takes all

# A lab's own units, which study=calibrate finds
output_scale: 1.0  # units of reading for each a.u.
input_scale: 1.0   # units of amplitude for each a.u.
unit: a.u.
