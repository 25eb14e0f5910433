// Data: the scale and rho of a CAR or SAR model, which are the first two hyperparameters.
vector[3] scale_prior;
vector[2] rho_prior;  // limits
int<lower=2> n_logdet;
vector[n_logdet] logdet_series;
vector[2] logdet_window;
vector[3] level_precision;  // 1' Q 1 at unit scale, as a polynomial in rho
