# The paper's five classes together.
defaults: [parameters, disturbance, actuator, timing, sensor]
