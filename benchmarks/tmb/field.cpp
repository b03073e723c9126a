// Poisson counts on a Gaussian Markov field with precision tau * (kappa * I + grid Laplacian).
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(y);
  DATA_IVECTOR(left);
  DATA_IVECTOR(right);
  DATA_VECTOR(spectrum);  // The eigenvalues of the Laplacian.
  PARAMETER_VECTOR(theta);
  PARAMETER_VECTOR(u);
  Type mean = theta(0), tau = exp(theta(1)), kappa = exp(theta(2));

  Type energy = kappa * (u * u).sum();
  for (int e = 0; e < left.size(); e++) {
    Type difference = u(left(e)) - u(right(e));
    energy += difference * difference;
  }
  vector<Type> shifted = spectrum + kappa;
  Type n = u.size();
  Type nll = (tau * energy - n * theta(1) - log(shifted).sum() + n * log(2 * M_PI)) / 2;
  for (int i = 0; i < y.size(); i++) {
    Type eta = mean + u(i);
    nll += exp(eta) - y(i) * eta + lgamma(y(i) + 1);
  }
  return nll;
}
