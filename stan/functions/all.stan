#include functions/spatial.stan
#include functions/transport.stan
#include functions/outcome.stan
#include functions/measurement.stan
