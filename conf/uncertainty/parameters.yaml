parameters:
  {alpha1: 0.08, K: 0.08, gamma1: 0.08, alpha: 0.08, kappa: 0.10, K2: 0.10, gamma_I: 0.08,
   alpha_Tg: 0.08, gamma_Tg: 0.08, gamma_int: 0.08, omega: 0.08, gamma_ext: 0.08}
