"""C's vector type for doubles, as wide as the CPU's registers. Its N lanes are rollouts."""

VECTOR_TYPE = """
#include <math.h>
#include <stdint.h>
#if defined(__AVX512F__)
#define N 8
#elif defined(__AVX__)
#define N 4
#else
#define N 2
#endif
typedef double V __attribute__((vector_size(8 * N), aligned(8)));
#define Z ((V){0})
"""
