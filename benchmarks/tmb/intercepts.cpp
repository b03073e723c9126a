// Poisson regression with a normal random intercept for each group.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(y);
  DATA_VECTOR(covariate);
  DATA_IVECTOR(group);
  PARAMETER_VECTOR(theta);
  PARAMETER_VECTOR(u);

  Type n = u.size();
  Type nll = (u * u).sum() * exp(-2 * theta(2)) / 2 + n * (theta(2) + log(2 * M_PI) / 2);
  for (int i = 0; i < y.size(); i++) {
    Type eta = theta(0) + theta(1) * covariate(i) + u(group(i));
    nll += exp(eta) - y(i) * eta + lgamma(y(i) + 1);
  }
  return nll;
}
