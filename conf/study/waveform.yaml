_target_: t4exp.studies.thyroid.waveform.Waveform
amplitude: scales.typical_amplitude
