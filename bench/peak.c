/* Independent multiply-adds on the widest registers, and nothing else. Returns how many were done. */
#ifdef __AVX512F__
#define LANES 8
#elif defined(__AVX2__)
#define LANES 4
#else
#define LANES 2
#endif
#define CHAINS 12
typedef double Doubles __attribute__((vector_size(8 * LANES)));

double multiply_adds(long rounds, double factor, double *sink) {
    Doubles chains[CHAINS];
    const double term = 1 + *sink;
    for (int chain = 0; chain < CHAINS; ++chain) for (int lane = 0; lane < LANES; ++lane) chains[chain][lane] = chain + lane * factor;
    for (long round = 0; round < rounds; ++round)
        _Pragma("GCC unroll 12") for (int chain = 0; chain < CHAINS; ++chain) chains[chain] = chains[chain] * factor + term;
    for (int chain = 0; chain < CHAINS; ++chain)
        for (int lane = 0; lane < LANES; ++lane) *sink += chains[chain][lane] * (lane + 1);
    return (double)rounds * CHAINS * LANES;
}
