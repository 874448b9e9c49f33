/* One instruction set's loops; mixing.h says which. A register holds WIDTH of the LANES.
 *
 * The oscillator's angle is zero in the middle of the window. Cosines are even about there and sines odd, so the
 * window is folded, and the table covers only its later half. It has HARMONIC_ROWS rows of LANES samples, then
 * the same for the next LANES, so it is read in order. */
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

TARGET static inline bits NAMED(places)(void)
{
    return *(bits *)(const int[]){0, 1, 2, 3, 4, 5, 6, 7};
}

/* `weights` is the window, zero-padded to twice `half`, a multiple of LANES. `folded` is scratch. */
TARGET static void NAMED(sum_cycle)(
    const float *volts, const float *amps, const float *weights, float *folded,
    const float *table, int half, CycleSums *out)
{
    float plain[7][LANES], harmonics[HARMONIC_ROWS][LANES];
    const bits backwards = WIDTH - 1 - NAMED(places)();
    for (int lane = 0; lane < LANES; lane += WIDTH) {
        floats own[7] = {{0}};
        for (int n = 0; n < half; n += LANES) {
            int late = half + n + lane, early = half - n - lane - WIDTH;
            /* Samples past the window are masked, not multiplied: they may not be numbers. */
            floats w1 = AT(weights + late), w0 = SHUFFLED(AT(weights + early), backwards);
            floats v1 = (floats)((bits)AT(volts + late) & (w1 > 0)), v0 = SHUFFLED(AT(volts + early), backwards);
            floats i1 = (floats)((bits)AT(amps + late) & (w1 > 0)), i0 = SHUFFLED(AT(amps + early), backwards);
            floats wv1 = v1 * w1, wv0 = v0 * w0, wi1 = i1 * w1, wi0 = i0 * w0;
            own[0] += wv1 + wv0;
            own[1] += AT(folded + 2 * n + lane) = wi1 + wi0;
            own[2] += wv1 * v1 + wv0 * v0;
            own[3] += wi1 * i1 + wi0 * i0;
            own[4] += wv1 * i1 + wv0 * i0;
            own[5] += (wv1 + wv0) * ROW(n, 0);
            own[6] += (wv1 - wv0) * ROW(n, 1);
            AT(folded + 2 * n + LANES + lane) = wi1 - wi0;
        }
        for (int k = 0; k < 7; k++)
            AT(plain[k] + lane) = own[k];
#pragma GCC unroll 2
        for (int first = 0; first < HARMONIC_ROWS; first += ROWS_AT_ONCE) {
            floats sums[ROWS_AT_ONCE] = {{0}};
            for (int n = 0; n < half; n += LANES) {
                floats even = AT(folded + 2 * n + lane), odd = AT(folded + 2 * n + LANES + lane);
#pragma GCC unroll 22
                for (int row = 0; row < ROWS_AT_ONCE; row++)
                    sums[row] += ((first + row) % 2 ? odd : even) * ROW(n, first + row);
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
    const bits others = NAMED(places)();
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
#define BLOCKS 2
TARGET static void NAMED(fill_table)(float *table, double step, int count)
{
    double cosines[LANES] = {cos(step / 2)}, sines[LANES] = {sin(step / 2)};
    double one_cos = 1 - 2 * sines[0] * sines[0], one_sin = 2 * sines[0] * cosines[0];
    for (int lane = 1; lane < LANES; lane++) {
        cosines[lane] = cosines[lane - 1] * one_cos - sines[lane - 1] * one_sin;
        sines[lane] = sines[lane - 1] * one_cos + cosines[lane - 1] * one_sin;
    }
    double turn_cos = cosines[LANES - 1] * cosines[0] - sines[LANES - 1] * sines[0];
    double turn_sin = sines[LANES - 1] * cosines[0] + cosines[LANES - 1] * sines[0];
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
