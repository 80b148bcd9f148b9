// Polynomials through evenly spaced nodes.
#pragma once
#include "lanes/lanes.h"

// A value with its first two derivatives, per node.
template <class Real>
struct JetOf {
    Real value, slope, curvature;
};
using Jet = JetOf<double>;

// The polynomial through `values` at nodes 0 to Points - 1, at `position`. Overwrites `values`.
template <int Points, class Real>
INLINE JetOf<Real> interpolate(Real (&values)[Points], Real position) {
    UNROLL
    for (int order = 1; order < Points; ++order) {
        UNROLL
        for (int node = Points - 1; node >= order; --node)
            values[node] = (values[node] - values[node - 1]) * (1.0 / order);
    }
    JetOf<Real> jet{values[Points - 1], Real{}, Real{}};
    UNROLL
    for (int node = Points - 2; node >= 0; --node) {
        const Real offset = position - double(node);
        jet = {jet.value * offset + values[node], jet.slope * offset + jet.value,
               jet.curvature * offset + 2 * jet.slope};
    }
    return jet;
}

// From the six nodes around `position`, among `low` to `high`.
template <class Layer>
INLINE Jet interpolate_layer(Layer layer, double position, int low, int high) {
    const int first = clamp(int(floor(position)) - 2, low, high - 5);
    double values[6];
    UNROLL
    for (int node = 0; node < 6; ++node) values[node] = layer[first + node];
    return interpolate(values, position - first);
}

// The quintic through six values at nodes -2 to 3, at `x`.
template <class Real>
INLINE Real quintic(const Real (&v)[6], Real x) {
    // Everett's form: even differences at the two middle nodes.
    const Real before = v[0] - 2 * v[1] + v[2], left = v[1] - 2 * v[2] + v[3];
    const Real right = v[2] - 2 * v[3] + v[4], after = v[3] - 2 * v[4] + v[5];
    const Real y = 1 - x, xx = x * x, yy = y * y;
    return y * (v[2] + (yy - 1) * (1.0 / 6) * (left + (yy - 4) * 0.05 * (before - 2 * left + right))) +
           x * (v[3] + (xx - 1) * (1.0 / 6) * (right + (xx - 4) * 0.05 * (left - 2 * right + after)));
}

// A node's share of what lies above a level `distance` nodes below it: the integral of the cubic interpolation
// kernel. With these weights a jump or a kink between nodes costs a lattice no order of convergence.
INLINE double share_above(double distance) {
    const double u = fabs(distance), v = u - 2;
    if (u >= 2) return distance > 0;
    const double half = u < 1 ? u * (1 + u * (-0.25 + u * (-1.0 / 3 + u * 0.125))) : 0.5 + v * v * (2 - v * v) / 24;
    return distance > 0 ? 0.5 + half : 0.5 - half;
}
