// The spots and the decays of models.py, fitted by Ceres's TinySolver with derivatives by hand.
#include <ceres/tiny_solver.h>

#include <cmath>

template <int Rows, int Parameters>
struct Model {
  using Scalar = double;
  enum { NUM_RESIDUALS = Rows, NUM_PARAMETERS = Parameters };
  const double* y;
};

struct Spot : Model<49, 5> {
  bool operator()(const double* p, double* residuals, double* jacobian) const {
    const double precision = 1 / (p[3] * p[3]);
    for (int i = 0; i < 49; ++i) {
      const double dx = i % 7 - p[1], dy = i / 7 - p[2], distance = dx * dx + dy * dy;
      const double bell = std::exp(-0.5 * distance * precision), slope = p[0] * bell * precision;
      residuals[i] = p[0] * bell + p[4] - y[i];
      if (!jacobian) continue;
      jacobian[i] = bell;
      jacobian[49 + i] = slope * dx;
      jacobian[98 + i] = slope * dy;
      jacobian[147 + i] = slope * distance / p[3];
      jacobian[196 + i] = 1;
    }
    return true;
  }
};

struct Decay : Model<32, 3> {
  bool operator()(const double* p, double* residuals, double* jacobian) const {
    const double rate = 1 / p[1];
    for (int i = 0; i < 32; ++i) {
      const double t = 10.0 * (i + 1), fall = std::exp(-t * rate);
      residuals[i] = p[0] * fall + p[2] - y[i];
      if (!jacobian) continue;
      jacobian[i] = fall;
      jacobian[32 + i] = p[0] * fall * t * rate * rate;
      jacobian[64 + i] = 1;
    }
    return true;
  }
};

template <typename M>
void fit(long count, const double* y, double* x) {
  ceres::TinySolver<M> solver;
  // By default it stops at a change in the cost of 1e-6, which is a hundredth of a decay's cost.
  solver.options.function_tolerance = M::NUM_PARAMETERS == 3 ? 1e-9 : 1e-6;
  for (long k = 0; k < count; ++k) {
    Eigen::Map<Eigen::Matrix<double, M::NUM_PARAMETERS, 1>> stored(x + k * M::NUM_PARAMETERS);
    typename ceres::TinySolver<M>::Parameters own = stored;
    solver.Solve(M{{y + k * M::NUM_RESIDUALS}}, &own);
    stored = own;
  }
}

extern "C" void spots(long count, const double* y, double* x) { fit<Spot>(count, y, x); }
extern "C" void decays(long count, const double* y, double* x) { fit<Decay>(count, y, x); }
