"""Numbers in, numbers out: the limit, tuning, sensitivity and calibration."""
