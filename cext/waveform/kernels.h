/* The demodulator's vector loops. mixing.h includes this file once for each instruction set, after defining:
 *
 *   NAMED(name)      the name with a suffix for the instruction set
 *   LABEL            the instruction set's name, as a string
 *   WIDTH            the floats in one register; LANES samples take LANES / WIDTH passes
 *   ROWS_AT_ONCE     how many running sums stay in registers
 *   TARGET           the function attribute that enables the instructions
 *   GREATER, LESSER  the element-wise maximum and minimum
 *
 * The oscillator table has HARMONIC_ROWS rows: cos(k w n) and then sin(k w n), for k = 1, 3, ... 21. It stores LANES
 * samples of every row, then the next LANES samples of every row, and so on, so that it is read in order. */
#define floats NAMED(floats)
#define bits NAMED(bits)
#define AT(pointer) (*(floats *)(pointer)) /* the WIDTH floats that start at a pointer */
#if defined(__clang__)
#define SHUFFLED(x, order) ({ floats to = x; for (int k = 0; k < WIDTH; k++) to[k] = (x)[(order)[k]]; to; })
#else
#define SHUFFLED __builtin_shuffle
#endif
/* One oscillator's values from sample n + lane on. It uses the caller's `table` and `lane`. */
#define OSCILLATOR(n, row) AT(table + (n) * HARMONIC_ROWS + (row) * LANES + lane)

typedef float floats __attribute__((vector_size(4 * WIDTH), aligned(4), may_alias));
typedef int bits __attribute__((vector_size(4 * WIDTH), aligned(4), may_alias));

/* IQ mixing and the low-pass filter in one pass over a mains cycle:
 *
 *   out->amps[row] = sum_n weights[n] amps[n] oscillator[row][n]
 *
 * The product with the oscillator is the mixing. The weighted sum over one period, once the caller has divided it by
 * that period, is the low-pass filter. `weights` is padded with zeros to `count`, a multiple of LANES. `weighted` is
 * scratch space for weights[n] amps[n]. */
TARGET static void NAMED(sum_cycle)(
    const float *volts, const float *amps, const float *weights, float *weighted,
    const float *table, int count, CycleSums *out)
{
    enum { VOLTS, AMPS, VOLTS_SQUARED, AMPS_SQUARED, PRODUCT, VOLTS_COS, VOLTS_SIN, TOTALS };
    float totals[TOTALS][LANES], harmonics[HARMONIC_ROWS][LANES];
    for (int lane = 0; lane < LANES; lane += WIDTH) {
        floats running[TOTALS] = {{0}};
        for (int n = 0; n < count; n += LANES) {
            /* Samples past the window are masked out. Multiplying them by zero would let a NaN through. */
            floats weight = AT(weights + n + lane);
            floats v = (floats)((bits)AT(volts + n + lane) & (weight > 0));
            floats i = (floats)((bits)AT(amps + n + lane) & (weight > 0));
            floats wv = v * weight, wi = i * weight;
            AT(weighted + n + lane) = wi;
            running[VOLTS] += wv;
            running[AMPS] += wi;
            running[VOLTS_SQUARED] += wv * v;
            running[AMPS_SQUARED] += wi * i;
            running[PRODUCT] += wv * i;
            running[VOLTS_COS] += wv * OSCILLATOR(n, 0);
            running[VOLTS_SIN] += wv * OSCILLATOR(n, 1);
        }
        for (int k = 0; k < TOTALS; k++)
            AT(totals[k] + lane) = running[k];
        /* Mix the weighted current with every oscillator. */
        for (int first = 0; first < HARMONIC_ROWS; first += ROWS_AT_ONCE) {
            floats sums[ROWS_AT_ONCE] = {{0}};
            for (int n = 0; n < count; n += LANES) {
                floats wi = AT(weighted + n + lane);
#pragma GCC unroll 22
                for (int row = 0; row < ROWS_AT_ONCE; row++)
                    sums[row] += wi * OSCILLATOR(n, first + row);
            }
#pragma GCC unroll 22
            for (int row = 0; row < ROWS_AT_ONCE; row++)
                AT(harmonics[first + row] + lane) = sums[row];
        }
    }
    out->volts_sum = SUM_LANES(totals[VOLTS]);
    out->amps_sum = SUM_LANES(totals[AMPS]);
    out->volts_squared = SUM_LANES(totals[VOLTS_SQUARED]);
    out->amps_squared = SUM_LANES(totals[AMPS_SQUARED]);
    out->volts_times_amps = SUM_LANES(totals[PRODUCT]);
    out->volts[0] = SUM_LANES(totals[VOLTS_COS]);
    out->volts[1] = SUM_LANES(totals[VOLTS_SIN]);
    for (int row = 0; row < HARMONIC_ROWS; row++)
        out->amps[row] = SUM_LANES(harmonics[row]);
}

/* Finds the highest and lowest sample, and counts the samples that equal each. `count` is LANES to 32,767. */
TARGET static void NAMED(find_extremes)(const float *samples, int count, Extremes *out)
{
    floats high = AT(samples), low = high;
    int n;
    for (n = WIDTH; n + WIDTH <= count; n += WIDTH) {
        high = GREATER(AT(samples + n), high);
        low = LESSER(AT(samples + n), low);
    }
    high = GREATER(AT(samples + count - WIDTH), high);
    low = LESSER(AT(samples + count - WIDTH), low);
    /* Compare the elements with each other, until every element holds the overall extreme. */
    bits indices;
    memcpy(&indices, (int[]){0, 1, 2, 3, 4, 5, 6, 7}, sizeof(indices));
#pragma GCC unroll 3
    for (int apart = 1; apart < WIDTH; apart *= 2) {
        high = GREATER(SHUFFLED(high, indices ^ apart), high);
        low = LESSER(SHUFFLED(low, indices ^ apart), low);
    }
    /* Count the highest samples in the low 16 bits of each element, and the lowest samples in the high 16 bits.
     * The last vector overlaps the one before it, so only its new elements count. */
    bits is_new = indices >= WIDTH - count % WIDTH;
    bits counts = (AT(samples + count - WIDTH) == high[0]) & is_new & 1;
    counts += (AT(samples + count - WIDTH) == low[0]) & is_new & 1 << 16;
    for (n = 0; n + WIDTH <= count; n += WIDTH)
        counts += ((AT(samples + n) == high[0]) & 1) | ((AT(samples + n) == low[0]) & 1 << 16);
    int both = 0;
    for (int lane = 0; lane < WIDTH; lane++)
        both += counts[lane];
    *out = (Extremes){high[0], low[0], both & 0xFFFF, both >> 16};
}

/* Fills the oscillator table for `count` samples, with w = `step` radians per sample.
 *
 * It rotates phasors instead of calling cos and sin for each entry: exp(j (k + 2) w n) = exp(j k w n) exp(2 j w n).
 * Each rotation depends on the one before, so BLOCKS groups of LANES samples are interleaved to keep the processor
 * busy. It may write up to BLOCKS * LANES samples beyond `count`. */
#define BLOCKS 3
TARGET static void NAMED(fill_table)(float *table, double step, int count)
{
    double turn_cos = cos(LANES * step), turn_sin = sin(LANES * step), one_cos = cos(step), one_sin = sin(step);
    double cosines[LANES] = {1}, sines[LANES] = {0};
    for (int lane = 1; lane < LANES; lane++) {
        cosines[lane] = cosines[lane - 1] * one_cos - sines[lane - 1] * one_sin;
        sines[lane] = sines[lane - 1] * one_cos + cosines[lane - 1] * one_sin;
    }
    for (int n = 0; n < count; n += BLOCKS * LANES) {
        /* The fundamental, in double precision. */
        for (int block = 0; block < BLOCKS; block++) {
            float *rows = table + (n + block * LANES) * HARMONIC_ROWS;
#pragma GCC unroll 1
            for (int lane = 0; lane < LANES; lane++) {
                double c = cosines[lane], s = sines[lane];
                rows[lane] = c;
                rows[LANES + lane] = s;
                cosines[lane] = c * turn_cos - s * turn_sin;
                sines[lane] = s * turn_cos + c * turn_sin;
            }
        }
        /* The higher harmonics, each from the one before. */
        for (int lane = 0; lane < LANES; lane += WIDTH) {
            floats c[BLOCKS], s[BLOCKS], turn_c[BLOCKS], turn_s[BLOCKS];
            for (int k = 0; k < BLOCKS; k++) {
                c[k] = OSCILLATOR(n + k * LANES, 0);
                s[k] = OSCILLATOR(n + k * LANES, 1);
                turn_c[k] = c[k] * c[k] - s[k] * s[k];
                turn_s[k] = 2 * c[k] * s[k];
            }
            for (int row = 2; row < HARMONIC_ROWS; row += 2)
                for (int k = 0; k < BLOCKS; k++) {
                    floats next = c[k] * turn_c[k] - s[k] * turn_s[k];
                    s[k] = s[k] * turn_c[k] + c[k] * turn_s[k];
                    c[k] = next;
                    OSCILLATOR(n + k * LANES, row) = c[k];
                    OSCILLATOR(n + k * LANES, row + 1) = s[k];
                }
        }
    }
}

static const Mixer NAMED(mixer) = {LABEL, NAMED(sum_cycle), NAMED(fill_table), NAMED(find_extremes)};

#undef NAMED
#undef LABEL
#undef WIDTH
#undef ROWS_AT_ONCE
#undef TARGET
#undef GREATER
#undef LESSER
#undef floats
#undef bits
#undef AT
#undef OSCILLATOR
#undef SHUFFLED
