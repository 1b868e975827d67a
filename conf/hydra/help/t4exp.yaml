defaults: [default, _self_]

template: |
  t4exp: closed-loop control of an engineered thyroid cell culture.

  Examples (once installed, t4exp stands for python run.py):
    python run.py controller=rapid setpoint=30
    python run.py controller=apid uncertainty=none 'setpoint=[[0,25],[40,15]]'
    python run.py controller=mpc population=200
    python run.py -m controller=fixed_pid,apid,no_band_lock,rapid setpoint=15,25,45
    python run.py study=compare
    python run.py study=tune controller=fixed_pid uncertainty=none
    python run.py study=paper
    python run.py study=protocol                   how often to read, and how long a window
    python run.py controller=mpc protocol.result_delay_h=4
    python run.py plant=model.ant actuator=hold    your own plant, in Antimony or SBML
    python run.py study=log data=export.txt        what is understood of a log or an export
    python run.py study=calibrate data=log.csv     or data=problem.yaml, for PEtab
    python run.py study=advise data=export.txt log.doses=doses.csv setpoint=25
    python run.py controller=my_controller.yaml    any group takes a file
    python run.py some/run/config.yaml             repeat a saved run
    python run.py ui                               browse the results in MLflow

  Choices, as group=choice:
  $APP_CONFIG_GROUPS
  Other keys: setpoint, horizon_h, seed, population, member, figures, save_states, data, log, threads.
  Change any value with key=value, such as plant.K=1.3 or uncertainty.sensor.bias=0.
  --cfg job shows every key and its value; --hydra-help shows Hydra's own flags.
