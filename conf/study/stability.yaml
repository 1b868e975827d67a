_target_: t4exp.studies.thyroid.stability.Stability
members: 200            # drawn plants, for the stable share and for RAPID's theorem
disturbance_size: 0.002 # ‖w‖ for the bound and the runs that check it; 0.002 is 0.2%
disturbed_runs: 64
disturbed_windows: 200
map_setpoints: [7.5, 10, 12.5, 15, 17.5, 20, 22.5, 25, 27.5, 30, 32.5, 35, 37.5, 40, 42.5, 45]
map_gain_factors: [0.25, 0.5, 0.75, 1, 1.25, 1.5, 1.75, 2, 2.25, 2.5, 2.75, 3, 3.25, 3.5, 3.75, 4]
