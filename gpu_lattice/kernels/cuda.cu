// CUDA entry points: a thread rolls back one variant of one contract, and never talks to another.
#include "catalogue.h"

#define KERNEL(name, Real, function, taken)                                                                        \
    extern "C" __global__ void name(const double* field_rows, const double* shared, double* result_rows,           \
                                    Real* scratch, int contracts, int fields, int steps, int nodes, int margin,    \
                                    int variants, int width) {                                                     \
        const int thread = blockIdx.x * blockDim.x + threadIdx.x;                                                  \
        if (thread >= contracts * variants) return;                                                                \
        const Shape shape{contracts, fields, steps, nodes, margin, variants, width};                               \
        function(Pack{field_rows, shared, result_rows, thread, shape},                                             \
                 Strip<Real>{scratch + thread, contracts * variants});                                             \
    }
KERNELS
