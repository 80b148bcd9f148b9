// SSE2 or NEON. It runs anywhere, so it also says which of the other builds can.
#include "native.h"

EXPORT int supports_avx2() {
#if defined(__x86_64__)
    return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#else
    return 0;
#endif
}

EXPORT int supports_avx512() {
#if defined(__x86_64__)
    return supports_avx2() && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq");
#else
    return 0;
#endif
}
