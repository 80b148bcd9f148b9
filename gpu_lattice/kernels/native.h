// CPU entry points. Each native_*.cpp compiles them for one instruction set.
#pragma once
#include "lanes/simd.h"
#include "lanes/interrupts.h"
#include "catalogue.h"

// A lambda that is left as a call makes its loop reload all that it captures.
#define EXPORT extern "C" __attribute__((visibility("default"), flatten))

// Far tails underflow, and x86 is very slow on subnormal numbers.
struct FlushSubnormals {
#if defined(__x86_64__)
    const unsigned saved = _mm_getcsr();
    FlushSubnormals() { _mm_setcsr(saved | 0x8040); }
    ~FlushSubnormals() { _mm_setcsr(saved); }
#endif
};

// `scratch` holds `nodes` registers of 64 bytes, aligned; one pack after another uses it.
#define KERNEL(name, Real, function, taken)                                                                    \
    EXPORT void name(void* checkpoint, const double* field_rows, const double* shared, double* result_rows,    \
                     Real* scratch, int contracts, int fields, int steps, int nodes, int margin, int variants, \
                     int width) {                                                                              \
        const Shape shape{contracts, fields, steps, nodes, margin, variants, width};                           \
        WithoutPython python(checkpoint);                                                                      \
        try {                                                                                                  \
            [[maybe_unused]] const FlushSubnormals flush;                                                      \
            for (int first = 0; first < contracts * variants; first += taken, allow_interrupt())               \
                function(Pack{field_rows, shared, result_rows, first, shape}, Strip<Real>{scratch, 1});        \
        } catch (Interrupted) {                                                                                \
        }                                                                                                      \
        python.end();                                                                                          \
    }
KERNELS
