/* One instruction set's loops; mixing.h says which. A register holds WIDTH of the LANES.
 * The table has HARMONIC_ROWS rows of LANES samples, then the same for the next LANES, so it is read in order. */
#define floats NAMED(floats)
#define bits NAMED(bits)
#define AT(pointer) (*(floats *)(pointer))
#if defined(__clang__)
#define SHUFFLED(x, order) ({ floats to = x; for (int k = 0; k < WIDTH; k++) to[k] = (x)[(order)[k]]; to; })
#else
#define SHUFFLED __builtin_shuffle
#endif
#define ROW(n, row) AT(table + (n) * HARMONIC_ROWS + (row) * LANES + lane)

typedef float floats __attribute__((vector_size(4 * WIDTH), aligned(4), may_alias));
typedef int bits __attribute__((vector_size(4 * WIDTH), aligned(4), may_alias));

/* `weights` is the window, zero-padded to `count`, a multiple of LANES. `weighted` is scratch. */
TARGET static void NAMED(sum_cycle)(
    const float *volts, const float *amps, const float *weights, float *weighted,
    const float *table, int count, CycleSums *out)
{
    float plain[7][LANES], harmonics[HARMONIC_ROWS][LANES];
    for (int lane = 0; lane < LANES; lane += WIDTH) {
        floats own[7] = {{0}};
        for (int n = 0; n < count; n += LANES) {
            /* Samples past the window are masked, not multiplied: they may not be numbers. */
            floats weight = AT(weights + n + lane);
            floats v = (floats)((bits)AT(volts + n + lane) & (weight > 0));
            floats i = (floats)((bits)AT(amps + n + lane) & (weight > 0));
            floats wv = v * weight, wi = i * weight;
            AT(weighted + n + lane) = wi;
            own[0] += wv;
            own[1] += wi;
            own[2] += wv * v;
            own[3] += wi * i;
            own[4] += wv * i;
            own[5] += wv * ROW(n, 0);
            own[6] += wv * ROW(n, 1);
        }
        for (int k = 0; k < 7; k++)
            AT(plain[k] + lane) = own[k];
        for (int first = 0; first < HARMONIC_ROWS; first += ROWS_AT_ONCE) {
            floats sums[ROWS_AT_ONCE] = {{0}};
            for (int n = 0; n < count; n += LANES) {
                floats wi = AT(weighted + n + lane);
#pragma GCC unroll 22
                for (int row = 0; row < ROWS_AT_ONCE; row++)
                    sums[row] += wi * ROW(n, first + row);
            }
#pragma GCC unroll 22
            for (int row = 0; row < ROWS_AT_ONCE; row++)
                AT(harmonics[first + row] + lane) = sums[row];
        }
    }
    out->volts_sum = ACROSS(plain[0]);
    out->amps_sum = ACROSS(plain[1]);
    out->volts_squared = ACROSS(plain[2]);
    out->amps_squared = ACROSS(plain[3]);
    out->product = ACROSS(plain[4]);
    out->volts[0] = ACROSS(plain[5]);
    out->volts[1] = ACROSS(plain[6]);
    for (int row = 0; row < HARMONIC_ROWS; row++)
        out->amps[row] = ACROSS(harmonics[row]);
}

/* `count` is LANES to 32,767. */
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
    bits others;
    memcpy(&others, (int[]){0, 1, 2, 3, 4, 5, 6, 7}, sizeof(others));
#pragma GCC unroll 3
    for (int apart = 1; apart < WIDTH; apart *= 2) {
        high = GREATER(SHUFFLED(high, others ^ apart), high);
        low = LESSER(SHUFFLED(low, others ^ apart), low);
    }
    /* The last vector overlaps the one before. */
    bits is_new = others >= WIDTH - count % WIDTH;
    bits counts = (AT(samples + count - WIDTH) == high[0]) & is_new & 1;
    counts += (AT(samples + count - WIDTH) == low[0]) & is_new & 1 << 16;
    for (n = 0; n + WIDTH <= count; n += WIDTH)
        counts += ((AT(samples + n) == high[0]) & 1) | ((AT(samples + n) == low[0]) & 1 << 16);
    int both = 0;
    for (int lane = 0; lane < WIDTH; lane++)
        both += counts[lane];
    *out = (Extremes){high[0], low[0], both & 0xFFFF, both >> 16};
}

/* The fundamental turns by `step` radians a sample; each odd harmonic is the one before, turned twice by it.
 * A turn must wait for the last, so BLOCKS of samples go side by side. It may write that many beyond `count`. */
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
        for (int lane = 0; lane < LANES; lane += WIDTH) {
            floats c[BLOCKS], s[BLOCKS], turn_c[BLOCKS], turn_s[BLOCKS];
            for (int k = 0; k < BLOCKS; k++) {
                c[k] = ROW(n + k * LANES, 0), s[k] = ROW(n + k * LANES, 1);
                turn_c[k] = c[k] * c[k] - s[k] * s[k], turn_s[k] = 2 * c[k] * s[k];
            }
            for (int row = 2; row < HARMONIC_ROWS; row += 2)
                for (int k = 0; k < BLOCKS; k++) {
                    floats next = c[k] * turn_c[k] - s[k] * turn_s[k];
                    ROW(n + k * LANES, row + 1) = s[k] = s[k] * turn_c[k] + c[k] * turn_s[k];
                    ROW(n + k * LANES, row) = c[k] = next;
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
#undef ROW
#undef SHUFFLED
