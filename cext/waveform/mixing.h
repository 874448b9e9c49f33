/* The inner loops of the demodulator: everything that runs at the sample rate.
 *
 * One body is compiled twice, for the baseline processor and for AVX2, and chosen at run time.
 * Both add the same numbers in the same order, so their results are equal bit for bit. */
#include <string.h>

#define LANES 8
#define HARMONIC_ROWS 22 /* cosine and sine of 11 odd harmonics */

typedef float lanes __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
typedef int lane_bits __attribute__((vector_size(4 * LANES), aligned(4), may_alias));

typedef struct {
    float amps[HARMONIC_ROWS], volts[2];
    float volts_sum, amps_sum, volts_squared, amps_squared, product;
} CycleSums;

typedef struct {
    float highest, lowest;
    int at_highest, at_lowest;
} Extremes;

#define AT(pointer) (*(lanes *)(pointer))
#define ACROSS(x) ((((x)[0] + (x)[4]) + ((x)[1] + (x)[5])) + (((x)[2] + (x)[6]) + ((x)[3] + (x)[7])))
#define PICK(mask, a, b) ((lanes)(((lane_bits)(a) & (mask)) | ((lane_bits)(b) & ~(mask))))

/* `weights` is the window, zero-padded to `count`, a multiple of LANES. `weighted` is scratch. */
static inline __attribute__((always_inline)) void sum_cycle_body(
    const float *volts, const float *amps, const float *weights, float *weighted,
    const float *table, int stride, int count, CycleSums *out)
{
    lanes v_sum = {0}, i_sum = {0}, v_squared = {0}, i_squared = {0}, product = {0}, v_cos = {0}, v_sin = {0};
    for (int n = 0; n < count; n += LANES) {
        /* Samples past the window are masked, not multiplied: they may not be numbers. */
        lane_bits inside = AT(weights + n) > 0;
        lanes v = (lanes)((lane_bits)AT(volts + n) & inside), i = (lanes)((lane_bits)AT(amps + n) & inside);
        lanes wv = v * AT(weights + n), wi = i * AT(weights + n);
        AT(weighted + n) = wi;
        v_sum += wv;
        i_sum += wi;
        v_squared += wv * v;
        i_squared += wi * i;
        product += wv * i;
        v_cos += wv * AT(table + n);
        v_sin += wv * AT(table + stride + n);
    }
    out->volts_sum = ACROSS(v_sum);
    out->amps_sum = ACROSS(i_sum);
    out->volts_squared = ACROSS(v_squared);
    out->amps_squared = ACROSS(i_squared);
    out->product = ACROSS(product);
    out->volts[0] = ACROSS(v_cos);
    out->volts[1] = ACROSS(v_sin);

    /* Half the rows at a time: eleven running sums stay in registers. */
    for (int first = 0; first < HARMONIC_ROWS; first += HARMONIC_ROWS / 2) {
        lanes sums[HARMONIC_ROWS / 2] = {{0}};
        for (int n = 0; n < count; n += LANES) {
            lanes wi = AT(weighted + n);
            for (int row = 0; row < HARMONIC_ROWS / 2; row++)
                sums[row] += wi * AT(table + (first + row) * stride + n);
        }
        for (int row = 0; row < HARMONIC_ROWS / 2; row++)
            out->amps[first + row] = ACROSS(sums[row]);
    }
}

/* `count` is at least LANES. */
static inline __attribute__((always_inline)) void find_extremes_body(const float *samples, int count, Extremes *out)
{
    lanes high = AT(samples + count - LANES), low = high;
    for (int n = 0; n + LANES <= count; n += LANES) {
        lanes x = AT(samples + n);
        high = PICK(x > high, x, high);
        low = PICK(x < low, x, low);
    }
    float highest = high[0], lowest = low[0];
    for (int lane = 1; lane < LANES; lane++) {
        highest = high[lane] > highest ? high[lane] : highest;
        lowest = low[lane] < lowest ? low[lane] : lowest;
    }
    int at_highest = 0, at_lowest = 0;
    for (int n = 0; n < count; n++) {
        at_highest += samples[n] == highest;
        at_lowest += samples[n] == lowest;
    }
    *out = (Extremes){highest, lowest, at_highest, at_lowest};
}

/* Rows 0 and 1 hold the fundamental; each odd harmonic is the one before, turned twice by it. */
static inline __attribute__((always_inline)) void fill_harmonics_body(float *table, int stride, int count)
{
    for (int n = 0; n < count; n += LANES) {
        lanes c = AT(table + n), s = AT(table + stride + n);
        lanes turn_c = c * c - s * s, turn_s = 2 * c * s;
        for (int row = 2; row < HARMONIC_ROWS; row += 2) {
            lanes next = c * turn_c - s * turn_s;
            s = s * turn_c + c * turn_s;
            c = next;
            AT(table + row * stride + n) = c;
            AT(table + (row + 1) * stride + n) = s;
        }
    }
}

typedef struct {
    const char *name;
    void (*sum_cycle)(const float *, const float *, const float *, float *, const float *, int, int, CycleSums *);
    void (*fill_harmonics)(float *, int, int);
    void (*find_extremes)(const float *, int, Extremes *);
} Mixer;

#define DEFINE_MIXER(label, attributes) \
    attributes static void sum_cycle_##label(const float *volts, const float *amps, const float *weights, \
        float *weighted, const float *table, int stride, int count, CycleSums *out) \
    { sum_cycle_body(volts, amps, weights, weighted, table, stride, count, out); } \
    attributes static void fill_harmonics_##label(float *table, int stride, int count) \
    { fill_harmonics_body(table, stride, count); } \
    attributes static void find_extremes_##label(const float *samples, int count, Extremes *out) \
    { find_extremes_body(samples, count, out); } \
    static const Mixer label##_mixer = {#label, sum_cycle_##label, fill_harmonics_##label, find_extremes_##label};

DEFINE_MIXER(portable, )
#if defined(__x86_64__)
DEFINE_MIXER(avx2, __attribute__((target("avx2"))))
#endif

static inline const Mixer *choose_mixer(int portable)
{
#if defined(__x86_64__)
    if (!portable && __builtin_cpu_supports("avx2"))
        return &avx2_mixer;
#endif
    (void)portable;
    return &portable_mixer;
}
