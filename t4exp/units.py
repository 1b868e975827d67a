"""Units of time. Plants count in seconds, the PID laws in minutes, and results in hours."""

SECONDS_PER_MINUTE = 60
MINUTES_PER_HOUR = 60
SECONDS_PER_HOUR = 3600
HOURS_PER_DAY = 24

# Two times that differ by less than this differ by rounding alone.
ROUNDING_S = 1e-6
ROUNDING_H = 1e-9
