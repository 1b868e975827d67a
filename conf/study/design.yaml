_target_: t4exp.studies.design.Design

# The values to pin down, as study=calibrate takes them; null takes those that it would fit.
fit: null
hold: []

cultures: 1   # how many the experiment may use
hold_h: null  # the least time for which an amplitude stays; null is a window, or 1/48 of horizon_h
draws: 12     # plants from `uncertainty`, or from the fit to `data`, over which the search averages
