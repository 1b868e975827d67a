defaults: [default, _self_]

template: |
  t4exp: closed-loop control of an engineered thyroid cell culture.

  Examples (once installed, t4exp stands for python run.py):
    python run.py controller=rapid setpoint=30
    python run.py controller=apid uncertainty=none 'setpoint=[[0,25],[40,15]]'
    python run.py controller=mpc population=200 protocol.result_delay_h=4
    python run.py -m controller=fixed_pid,apid,no_band_lock,rapid setpoint=15,25,45
    python run.py plant=model.ant actuator=hold    your own plant, in Antimony or SBML
    python run.py controller=my_controller.yaml    any group takes a file
    python run.py some/run/config.yaml             repeat a saved run
    python run.py ui                               browse the results in MLflow

  Studies, as study=name:
    run          one closed loop, or a population (the default)
    compare      rank the controllers on the same drawn plants
    tune         search a controller's settings: study=tune controller=fixed_pid
    calibrate    fit a plant to a log or a PEtab problem: study=calibrate data=log.csv
    design       the experiment that would best pin down a plant's values
    advise       the next doses, from a log: study=advise data=log.csv setpoint=25
    live         the loop against a device, by the clock: study=live study.speedup=36000
    log          what is understood of a log or an export: study=log data=export.txt
    protocol     how often to read, and how long a window
    linear       the linear model at the target, and the controller's margins
    sensitivity  which parameters matter, and which the readings can identify

  The paper: study=paper gives one report of all these parts, and each also runs alone.
    parameters, waveform, open_loop, apid, apid_sweep, solver_noise, band_lock, fixed_pid, rapid,
    rapid_sweep, apid_vs_rapid, time_resolution, update_interval, stalled, ablation,
    readings_only, stability
  More on the thyroid:
    robustness, lab_worlds, first_reading (MPC in other worlds); sbml (the model as a file)

  Other choices, as group=choice:
    controller: apid, fixed_pid, mpc, no_band_lock, on_off, open_loop, rapid, smith
    plant: expression, thyroid
    actuator: bolus, burst, hold, paper_baseline
    uncertainty: actuator, disturbance, full, none, parameters, sensor, timing
    solver: fast, fixed_step, reference
    device: files, mqtt, simulated
    tracking: mlflow, none
    assumed: paper
    protocol: paper

  Other keys: setpoint, horizon_h, seed, population, member, figures, save_states, data, log,
  pair, safety, threads.
  Change any value with key=value, such as plant.K=1.3 or uncertainty.sensor.bias=0.
  With several inputs or outputs, give values by name: 'setpoint={LacI:750,TetR:300}'.
  --cfg job shows every key and its value; --hydra-help shows Hydra's own flags.
