#include functions/spatial.stan
#include functions/fields.stan
#include functions/priors.stan
#include functions/terms.stan
#include functions/outcome.stan
#include functions/measurement.stan
#include functions/transforms.stan
