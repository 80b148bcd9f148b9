// A lane is a CUDA thread's scalar, or one element of a SIMD register.
// Kernels are templates over `Real`, and touch its lanes only through this file.
#pragma once

#ifdef __CUDACC__
#define INLINE __device__ __forceinline__
#define OUT_OF_LINE __device__ __noinline__
#define UNROLL _Pragma("unroll")
constexpr bool ON_GPU = true;
typedef double Doubles;
typedef float Floats, Singles;
#else
#include <math.h>
#define INLINE inline __attribute__((always_inline))
#define OUT_OF_LINE inline __attribute__((noinline))
#define UNROLL _Pragma("GCC unroll 16")
constexpr bool ON_GPU = false;
#endif

// Scalars are the one-lane case; simd.h specialises this for vectors.
template <class Real>
struct Lanes {
    using Scalar = Real;
    static constexpr int count = 1;
    static INLINE void set(Real& all, int, double value) { all = Scalar(value); }
    static INLINE double get(Real all, int) { return all; }
    static INLINE Real load(const Scalar& first) { return first; }
    static INLINE void store(Scalar& first, Real all) { first = all; }
    static INLINE bool any(bool mask) { return mask; }
    static INLINE bool any_below(Real a, Real b) { return a < b; }
    static INLINE Real root(Real x) { return sqrt(x); }
    static INLINE Real quick_root(Real x) { return sqrt(x); }
};

// In float64 this makes a much shorter GPU loop than fmax.
template <class T>
INLINE T larger(T a, T b) { return a > b ? a : b; }

// In float32 it is the other way round.
INLINE float larger(float a, float b) { return ON_GPU ? fmaxf(a, b) : a > b ? a : b; }

template <class T>
INLINE T smaller(T a, T b) { return a < b ? a : b; }

template <class T>
INLINE T clamp(T x, T low, T high) { return smaller(larger(x, low), high); }

// NVRTC has neither INFINITY nor NAN.
constexpr double FAR = 1e30;

// Values that lie `stride` apart: one contract's share of a contract-minor array.
template <class T>
struct Strip {
    T* first;
    long long stride;

    INLINE T& operator[](int index) const { return first[index * stride]; }
    INLINE Strip from(int index) const { return {first + index * stride, stride}; }
};

template <class Real>
INLINE Strip<typename Lanes<Real>::Scalar> lane_of(Strip<Real> all, int lane) {
    using Scalar = typename Lanes<Real>::Scalar;
    return {reinterpret_cast<Scalar*>(all.first) + lane, all.stride * Lanes<Real>::count};
}

// The sizes that all contracts of a launch share: batches/launches/launch.py.
struct Shape {
    int contracts, fields, steps, nodes, margin, variants, width;
};

// The contracts in the lanes of one `Real`.
struct Pack {
    const double *all_fields, *shared;
    double* all_results;
    int first;
    Shape shape;
    double* tasks = nullptr;  // a GPU's queue: lanes/queue.h
    int round = 0;

    // Spare lanes of the last pack repeat its last contract.
    INLINE int row(int lane) const { return smaller(first + lane, shape.contracts - 1); }
    INLINE Strip<const double> fields(int lane) const { return {all_fields + row(lane), shape.contracts}; }
    INLINE Strip<double> results(int lane) const { return {all_results + row(lane), shape.contracts}; }
};
