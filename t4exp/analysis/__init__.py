"""Numbers in, numbers out: metrics, tuning, stability, sensitivity and calibration."""
