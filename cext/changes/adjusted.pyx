"""The confidence that a change point is real, allowing for autocorrelation and for the search that found it.

Power wanders: one minute is much like the last. A test that assumes independent samples takes each long excursion for
a change. This test instead asks whether a load that wanders as this one does explains the two sides of a split nearly
as well as one that also changed there. It takes the symbols, which are the numbers of the samples' power bins.

1. The symbols are averaged in blocks. That removes fast noise, which would hide the slow wandering beneath it.
2. The block means are modelled as a first-order autoregressive process, AR(1), once with a single mean and once with a
   mean for each side. Each model gets the correlation that fits it best. Twice the logarithm of their likelihood ratio
   is then about chi-square with one degree of freedom, however strong the correlation is.
3. That assumes Gaussian noise. If the residuals have heavier tails, as with appliances that switch, the evidence is
   reduced by their kurtosis.
4. The same is done for the symbols' distances from their mean, which shows a change of spread at the same level.
5. The search reports the best of many splits, at the first of many tests that passes. Among so many tries, a small
   p-value can occur by chance. So the search counts as n independent tries, and the confidence is (1 - p)^n: the
   probability that, without a change, none of them would give a p-value as small as p.

The JSD itself is not used, because it cannot exceed one bit however far apart the sides are. With strong
correlation, even the largest step would then be in doubt. benchmarks/significance.py measures the calibration.
"""

from libc.math cimport INFINITY, erfc, exp, expm1, fabs, log, log1p, lround, sqrt
from libc.stdint cimport int64_t, uint8_t
from libc.stdlib cimport free
from ..checks cimport allocate_zeroed

cdef enum:
    TARGET_BLOCKS = 32  # fewer would leave the correlation uncertain, and more would leave fast noise in the means
    MIN_BLOCKS_PER_SIDE = 4  # blocks are shortened if a side would have fewer
    FITTED_PARAMETERS = 2  # the mean and the correlation, each of which costs a degree of freedom
    CORRELATION_STEPS = 20  # the correlations that are tried, from 0 to 0.9975

cdef double ROUNDING_VARIANCE = 1.0 / 12  # of a symbol; it is added to the noise, so that a constant side has some
cdef double GAUSSIAN_KURTOSIS = 3
cdef double SPREAD_PENALTY = 4  # multiplies the p-value of a change of spread, because most changes are of the level
# The search counts as this many independent comparisons for each minimum segment of the two sides. It was fitted so
# that about 1% of the change points in AR(1) noise with a correlation of 0.9 reach a confidence of 0.99.
cdef double COMPARISONS_PER_SEGMENT = 16

cdef double CORRELATIONS[CORRELATION_STEPS]
cdef double CORRELATION_TERMS[CORRELATION_STEPS]  # -ln(1 - r^2) for each of them
cdef int number
for number in range(CORRELATION_STEPS):
    # They lie closer together near 1, where the likelihood changes fastest.
    CORRELATIONS[number] = 1 - ((number + 1.0) / CORRELATION_STEPS) ** 2
    CORRELATION_TERMS[number] = -log1p(-CORRELATIONS[number] * CORRELATIONS[number])


cdef struct Blocks:
    double* means
    Py_ssize_t count
    Py_ssize_t left_count  # how many lie before the split
    Py_ssize_t length  # of each, in samples


cdef struct Sums:
    # The sums over the block means y_t that the likelihood needs.
    double total
    double right_total
    double squares
    double lagged_products  # of y_t and y_{t-1}


cdef struct Fit:
    # Both models at one correlation. A sum of squares is that of the residuals, once the correlation is removed.
    double correlation
    double squares_without_step
    double squares_with_step
    double left_mean  # in the model with a step
    double step


def adjusted_confidence(const uint8_t[::1] symbols not None, Py_ssize_t left_length, Py_ssize_t min_segment):
    """Return the confidence, from 0 to 1, of a change after the first `left_length` symbols.

    `min_segment` is the fewest symbols that the search allowed on each side.
    """
    if not (0 < left_length < symbols.shape[0] and min_segment >= 1):
        raise ValueError("each side of the split, and the minimum segment, must have at least one symbol")
    cdef double p_value = change_p_value(symbols, left_length, samples_per_reading=1)
    return confidence_after_search(p_value, symbols.shape[0], min_segment)


cdef double confidence_after_search(double p_value, Py_ssize_t length, Py_ssize_t min_segment) noexcept:
    """Return the probability that a search of `length` samples with no change finds no p-value as low as this one."""
    cdef double comparisons = min(COMPARISONS_PER_SEGMENT * length / min_segment, <double>length)
    return exp(comparisons * log1p(-p_value))


cdef double change_p_value(const uint8_t[::1] symbols, Py_ssize_t left_length, double samples_per_reading) except -1:
    """Return the p-value of a change of level or of spread at one split, in O(N).

    `samples_per_reading` is above 1 for a slow meter, each of whose readings is repeated in several samples.
    """
    cdef Py_ssize_t length = symbols.shape[0]
    cdef Py_ssize_t shorter_side = min(left_length, length - left_length)
    cdef Blocks blocks
    blocks.length = min(length // TARGET_BLOCKS, shorter_side // MIN_BLOCKS_PER_SIDE)
    blocks.length = max(blocks.length, min(lround(samples_per_reading), shorter_side), 1)
    blocks.left_count = left_length // blocks.length
    blocks.count = blocks.left_count + (length - left_length) // blocks.length
    if blocks.count <= FITTED_PARAMETERS + 1:  # the model with a step would fit exactly
        return 1

    # The blocks meet at the split, so a few samples are left over at each end.
    cdef const uint8_t* first = &symbols[left_length % blocks.length]
    blocks.means = <double*>allocate_zeroed(blocks.count, sizeof(double))
    cdef double mean_symbol = average_levels(first, &blocks)
    cdef double level_p = step_p_value(&blocks)
    average_distances(first, mean_symbol, &blocks)
    cdef double spread_p = step_p_value(&blocks)
    free(blocks.means)
    return min(level_p, SPREAD_PENALTY * spread_p)


cdef double average_levels(const uint8_t* symbols, Blocks* blocks) noexcept:
    """Fill the blocks with the means of their symbols, and return the mean of all."""
    cdef int64_t total = 0
    cdef int64_t block_total
    cdef Py_ssize_t block, index
    for block in range(blocks.count):
        block_total = 0
        for index in range(block * blocks.length, (block + 1) * blocks.length):
            block_total += symbols[index]
        blocks.means[block] = <double>block_total / blocks.length
        total += block_total
    return <double>total / (blocks.count * blocks.length)


cdef void average_distances(const uint8_t* symbols, double centre, Blocks* blocks) noexcept:
    """Fill the blocks with the mean distances of their symbols from `centre`."""
    cdef double block_total
    cdef Py_ssize_t block, index
    for block in range(blocks.count):
        block_total = 0
        for index in range(block * blocks.length, (block + 1) * blocks.length):
            block_total += fabs(symbols[index] - centre)
        blocks.means[block] = block_total / blocks.length


cdef double step_p_value(const Blocks* blocks) noexcept:
    """Return the p-value of a step between the two sides' block means, by the likelihood ratio of AR(1) models.

    With k blocks, the correlation r and the sum of squares S, a model's deviance is (k - 2) ln S - ln(1 - r^2).
    """
    cdef Sums sums = sum_blocks(blocks)
    cdef double freedom = blocks.count - FITTED_PARAMETERS
    cdef double deviance_without_step = INFINITY
    cdef double deviance_with_step = INFINITY
    cdef double deviance
    cdef Fit fit
    cdef Fit best_fit = fit_models(blocks, &sums, correlation=0)
    cdef int index
    for index in range(CORRELATION_STEPS):
        fit = fit_models(blocks, &sums, CORRELATIONS[index])
        deviance = freedom * log(fit.squares_without_step) + CORRELATION_TERMS[index]
        deviance_without_step = min(deviance, deviance_without_step)
        deviance = freedom * log(fit.squares_with_step) + CORRELATION_TERMS[index]
        if deviance < deviance_with_step:
            deviance_with_step = deviance
            best_fit = fit

    # The statistic is (k - 2) ln(1 + explained / unexplained), and heavy tails count as more unexplained variance.
    cdef double explained_ratio = expm1(max(deviance_without_step - deviance_with_step, 0.0) / freedom)
    cdef double tail_weight = max(residual_kurtosis(blocks, &best_fit) / GAUSSIAN_KURTOSIS, 1.0)
    cdef double statistic = freedom * log1p(explained_ratio / tail_weight)
    return erfc(sqrt(statistic / 2))  # the tail of chi-square with one degree of freedom


cdef Sums sum_blocks(const Blocks* blocks) noexcept:
    """Return the sums from which `fit_models` works."""
    cdef Sums sums = Sums(total=0, right_total=0, squares=0, lagged_products=0)
    cdef const double* y = blocks.means
    cdef Py_ssize_t t
    for t in range(blocks.count):
        sums.total += y[t]
        sums.squares += y[t] * y[t]
        if t > 0:
            sums.lagged_products += y[t] * y[t - 1]
        if t >= blocks.left_count:
            sums.right_total += y[t]
    return sums


cdef Fit fit_models(const Blocks* blocks, const Sums* sums, double correlation) noexcept:
    """Fit both models for one correlation r, by generalised least squares, in O(1).

    Three series take part: the block means y, the constant 1, and x, which is 0 before the split and 1 after it.
    The correlation is removed from a series u by taking u_t - r u_{t-1}, and sqrt(1 - r^2) u_0 for its first value.
    Each name such as `x_y` is the inner product of two series after that, written out in terms of `sums`.
    """
    cdef const double* y = blocks.means
    cdef double first = y[0]
    cdef double last = y[blocks.count - 1]
    cdef double jump = y[blocks.left_count] - y[blocks.left_count - 1]
    cdef double r = correlation
    cdef double inner_weight = (1 - r) * (1 - r)
    cdef double end_weight = r * (1 - r)

    cdef double inner_squares = sums.squares - first * first - last * last
    cdef double y_y = sums.squares - 2 * r * sums.lagged_products + r * r * inner_squares
    cdef double one_y = inner_weight * sums.total + end_weight * (first + last)
    cdef double one_one = inner_weight * blocks.count + 2 * end_weight
    cdef double x_y = inner_weight * sums.right_total + end_weight * last + r * jump
    cdef double x_one = inner_weight * (blocks.count - blocks.left_count) + end_weight
    cdef double x_x = x_one + r

    cdef double centred_x_y = x_y - x_one * one_y / one_one
    cdef double step = centred_x_y / (x_x - x_one * x_one / one_one)
    cdef double squares_without_step = y_y - one_y * one_y / one_one
    cdef double rounding_squares = blocks.count * ROUNDING_VARIANCE / blocks.length
    return Fit(
        correlation=r,
        squares_without_step=max(squares_without_step, 0.0) + rounding_squares,
        squares_with_step=max(squares_without_step - step * centred_x_y, 0.0) + rounding_squares,
        left_mean=(one_y - step * x_one) / one_one,
        step=step,
    )


cdef double residual_kurtosis(const Blocks* blocks, const Fit* fit) noexcept:
    """Return the kurtosis of the residuals of the model with a step, once their correlation is removed."""
    cdef double squares = 0
    cdef double fourth_powers = 0
    cdef double previous = 0
    cdef double deviation, residual, square
    cdef Py_ssize_t t
    for t in range(blocks.count):
        deviation = blocks.means[t] - fit.left_mean - (fit.step if t >= blocks.left_count else 0)
        if t == 0:
            residual = sqrt(1 - fit.correlation * fit.correlation) * deviation
        else:
            residual = deviation - fit.correlation * previous
        square = residual * residual + ROUNDING_VARIANCE / blocks.length
        squares += square
        fourth_powers += square * square
        previous = deviation
    return blocks.count * fourth_powers / (squares * squares)
