// Polynomials through evenly spaced nodes.
#pragma once
#include "lanes.h"

// A value with its first two derivatives, per node.
struct Jet {
    double value, slope, curvature;
};

// The polynomial through `values` at nodes 0 to Points - 1, at `position`. Overwrites `values`.
template <int Points>
INLINE Jet interpolate(double (&values)[Points], double position) {
    UNROLL
    for (int order = 1; order < Points; ++order) {
        UNROLL
        for (int node = Points - 1; node >= order; --node)
            values[node] = (values[node] - values[node - 1]) * (1.0 / order);
    }
    Jet jet{values[Points - 1], 0, 0};
    UNROLL
    for (int node = Points - 2; node >= 0; --node) {
        const double offset = position - node;
        jet = {jet.value * offset + values[node], jet.slope * offset + jet.value,
               jet.curvature * offset + 2 * jet.slope};
    }
    return jet;
}
