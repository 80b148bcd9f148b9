// CUDA entry points: a thread rolls back one contract, and never talks to another.
#include "catalogue.h"

typedef double Doubles;
typedef float Floats;

#define KERNEL(name, Real, function)                                                                      \
    extern "C" __global__ void name(const double* field_rows, double* result_rows, Real* scratch,         \
                                    int contracts, int fields, int steps, int nodes, int margin) {        \
        const int contract = blockIdx.x * blockDim.x + threadIdx.x;                                       \
        if (contract >= contracts) return;                                                                \
        function(Pack{field_rows, result_rows, contract, Shape{contracts, fields, steps, nodes, margin}}, \
                 Strip<Real>{scratch + contract, contracts});                                             \
    }
KERNELS
