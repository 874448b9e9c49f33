/* The inner loops of the IQ demodulator: everything that runs at the sample rate.
 *
 * This file declares their types, and compiles the loops in kernels.h once for each instruction set. choose_mixer picks
 * one set at run time. Every set adds the same numbers in the same order, in LANES running sums, so their results are
 * equal bit for bit. */
#include <math.h>
#include <string.h>

#define LANES 8          /* samples that are processed side by side, whatever the width of a register */
#define HARMONIC_ROWS 22 /* a cosine and a sine for each of the 11 odd harmonics */

/* Weighted sums over one mains cycle, of the voltage v(n) and the current i(n). w is the mains' radians per sample. */
typedef struct {
    float amps[HARMONIC_ROWS]; /* i(n) cos(k w n) and then i(n) sin(k w n), for k = 1, 3, ... 21 */
    float volts[2];            /* v(n) cos(w n) and v(n) sin(w n) */
    float volts_sum, amps_sum;
    float volts_squared, amps_squared;
    float volts_times_amps;
} CycleSums;

/* The extreme values of some samples, and how many samples equal each. */
typedef struct {
    float highest, lowest;
    int at_highest, at_lowest;
} Extremes;

/* The loops for one instruction set. kernels.h describes each. */
typedef struct {
    const char *name;
    void (*sum_cycle)(const float *, const float *, const float *, float *, const float *, int, CycleSums *);
    void (*fill_table)(float *, double, int);
    void (*find_extremes)(const float *, int, Extremes *);
} Mixer;

/* Adds up the LANES running sums in a fixed order. */
#define SUM_LANES(x) ((((x)[0] + (x)[4]) + ((x)[1] + (x)[5])) + (((x)[2] + (x)[6]) + ((x)[3] + (x)[7])))
/* Takes each element from `a` where `mask` is set, and from `b` elsewhere. */
#define PICK(mask, a, b) ((floats)(((bits)(a) & (mask)) | ((bits)(b) & ~(mask))))

/* Each block below sets the parameters that kernels.h lists, and then includes it. */
#define NAMED(name) name##_portable
#define LABEL "portable"
#define WIDTH 4
#define ROWS_AT_ONCE 11
#define TARGET
#define GREATER(a, b) PICK((a) > (b), a, b)
#define LESSER(a, b) PICK((a) < (b), a, b)
#include "kernels.h"

#if defined(__x86_64__)
#define NAMED(name) name##_fastest
#define LABEL "avx2"
#define WIDTH 8
#define ROWS_AT_ONCE 11
#define TARGET __attribute__((target("avx2")))
#define GREATER __builtin_ia32_maxps256
#define LESSER __builtin_ia32_minps256
#include "kernels.h"
#define FASTEST (__builtin_cpu_supports("avx2") ? &mixer_fastest : &mixer_portable)

#elif defined(__aarch64__)
#include <arm_neon.h>
#define NAMED(name) name##_fastest
#define LABEL "neon"
#define WIDTH 4
#define ROWS_AT_ONCE 22
#define TARGET
/* vmaxq_f32 is avoided, because it treats NaN differently from the other instruction sets. */
#define GREATER(a, b) vbslq_f32(vcgtq_f32(a, b), a, b)
#define LESSER(a, b) vbslq_f32(vcltq_f32(a, b), a, b)
#include "kernels.h"
#define FASTEST (&mixer_fastest)

#else
#define FASTEST (&mixer_portable)
#endif

/* Returns the fastest loops that this processor can run, or the portable ones if asked. */
static inline const Mixer *choose_mixer(int portable)
{
    return portable ? &mixer_portable : FASTEST;
}
