/* The inner loops of the demodulator: everything that runs at the sample rate.
 *
 * kernels.h is compiled once for each instruction set, and one is chosen at run time. All add the same
 * numbers in the same order, in LANES running sums, so their results are equal bit for bit. */
#include <math.h>
#include <string.h>

#define LANES 8
#define HARMONIC_ROWS 22 /* cosine and sine of 11 odd harmonics */

typedef struct {
    float amps[HARMONIC_ROWS], volts[2];
    float volts_sum, amps_sum, volts_squared, amps_squared, product;
} CycleSums;

typedef struct {
    float highest, lowest;
    int at_highest, at_lowest;
} Extremes;

typedef struct {
    const char *name;
    void (*sum_cycle)(const float *, const float *, const float *, float *, const float *, int, CycleSums *);
    void (*fill_table)(float *, double, int);
    void (*find_extremes)(const float *, int, Extremes *);
} Mixer;

#define ACROSS(x) ((((x)[0] + (x)[4]) + ((x)[1] + (x)[5])) + (((x)[2] + (x)[6]) + ((x)[3] + (x)[7])))
#define PICK(mask, a, b) ((floats)(((bits)(a) & (mask)) | ((bits)(b) & ~(mask))))

#define NAMED(name) name##_portable
#define LABEL "portable"
#define WIDTH 4
#define ROWS_AT_ONCE 11 /* as many running sums as stay in registers */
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
/* Not vmaxq_f32, which treats NaN unlike the others. */
#define GREATER(a, b) vbslq_f32(vcgtq_f32(a, b), a, b)
#define LESSER(a, b) vbslq_f32(vcltq_f32(a, b), a, b)
#include "kernels.h"
#define FASTEST (&mixer_fastest)

#else
#define FASTEST (&mixer_portable)
#endif

static inline const Mixer *choose_mixer(int portable)
{
    return portable ? &mixer_portable : FASTEST;
}
