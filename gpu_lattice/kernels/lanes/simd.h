// The CPU's lane type: as many contracts as the widest register of this build holds.
#pragma once
#include "lanes/lanes.h"

#if defined(__x86_64__)
#include <immintrin.h>
#endif

#if defined(__AVX512F__)
constexpr int REGISTER_BYTES = 64;
#elif defined(__AVX2__)
constexpr int REGISTER_BYTES = 32;
#else
constexpr int REGISTER_BYTES = 16;
#endif

typedef double Doubles __attribute__((vector_size(REGISTER_BYTES)));
typedef float Floats __attribute__((vector_size(REGISTER_BYTES)));
typedef float Singles __attribute__((vector_size(REGISTER_BYTES / 2)));  // as many lanes as Doubles

// Against a constant, GCC makes two instructions of the general `larger`.
#if defined(__AVX512F__)
INLINE Doubles larger(Doubles a, Doubles b) { return _mm512_max_pd(a, b); }
INLINE Floats larger(Floats a, Floats b) { return _mm512_max_ps(a, b); }
#elif defined(__AVX2__)
INLINE Doubles larger(Doubles a, Doubles b) { return _mm256_max_pd(a, b); }
INLINE Floats larger(Floats a, Floats b) { return _mm256_max_ps(a, b); }
#endif

template <class Vector, class Element>
struct VectorLanes {
    using Scalar = Element;
    using Mask = decltype(Vector{} < Vector{});
    static constexpr int count = sizeof(Vector) / sizeof(Element);

    static INLINE void set(Vector& all, int lane, double value) { all[lane] = Scalar(value); }
    static INLINE double get(Vector all, int lane) { return all[lane]; }

    // Neighbours in memory, at any alignment.
    static INLINE Vector load(const Scalar& first) {
        Vector all;
        __builtin_memcpy(&all, &first, sizeof all);
        return all;
    }
    static INLINE void store(Scalar& first, Vector all) { __builtin_memcpy(&first, &all, sizeof all); }

    static INLINE bool any(Mask mask) {
#if defined(__AVX512F__)
        return _mm512_test_epi64_mask((__m512i)mask, (__m512i)mask) != 0;
#elif defined(__AVX2__)
        return _mm256_movemask_ps((__m256)mask) != 0;
#elif defined(__x86_64__)
        return _mm_movemask_ps((__m128)mask) != 0;
#else
        bool found = false;
        for (int lane = 0; lane < count; ++lane) found |= mask[lane] != 0;
        return found;
#endif
    }

    // `any(a < b)`, without AVX-512's detour from a mask to a vector and back.
    static INLINE bool any_below(Vector a, Vector b) {
#if defined(__AVX512F__)
        if constexpr (sizeof(Element) == 8) return _mm512_cmp_pd_mask(a, b, _CMP_LT_OQ) != 0;
        if constexpr (sizeof(Element) == 4) return _mm512_cmp_ps_mask(a, b, _CMP_LT_OQ) != 0;
#endif
        return any(a < b);
    }

    // Compilers make one vector instruction of this loop.
    static INLINE Vector root(Vector x) {
        Vector result{};
        for (int lane = 0; lane < count; ++lane) result[lane] = sqrt(x[lane]);
        return result;
    }

    // The root of a positive number, to 1e-12. AVX-512's own takes as long as fifty multiplications.
    static INLINE Vector quick_root(Vector x) {
#if defined(__AVX512F__)
        if constexpr (sizeof(Element) == 8) {
            const Vector inverse = _mm512_rsqrt14_pd(x), guess = x * inverse, miss = 1 - guess * inverse;
            return guess + guess * miss * (0.5 + 0.375 * miss);
        } else {
            const Vector inverse = _mm512_rsqrt14_ps(x), guess = x * inverse;
            return guess * (1.5f - 0.5f * guess * inverse);
        }
#else
        return root(x);
#endif
    }
};

template <>
struct Lanes<Doubles> : VectorLanes<Doubles, double> {};

template <>
struct Lanes<Floats> : VectorLanes<Floats, float> {};
