"""Regularised kernel Fisher discriminant analysis (KFDA): how well two classes of points can be separated.

The Gaussian kernel k(x, y) = exp(-|x - y|^2 / (2 sigma^2)) maps the n points into a feature space. There, let d be the
difference between the two class means, and S_W the scatter matrix within the classes. Our statistic is

    T = max_v (v'd)^2 / v'(S_W / n + gamma I) v = d'(S_W / n + gamma I)^-1 d

The feature space has infinitely many dimensions, so T is computed from the n x n Gram matrix K_ij = k(x_i, x_j). Let m
hold -1 / n_left for each left point and +1 / n_right for each right point, and let P be the matrix that subtracts from
each point the mean of its class. With b = P K m, the Woodbury identity gives

    T = (m'K m - b'(P K P + n gamma I)^-1 b) / gamma

For comparison, `is_linear` replaces the kernel with 1 - |x - y|^2 / (2 sigma^2). The terms that depend on only one
point cancel in T, so this is the linear kernel x'y / sigma^2, and T is Fisher's ratio of the points themselves.

This is not the statistic of Wild, Barsim and Yang, "A new unsupervised event detector for non-intrusive load
monitoring" (GlobalSIP 2015). They regularise only the direction v, and take T = (v'd)^2 / v'S_W v with the plain
scatter. We divide S_W by n, and keep gamma in the ratio too, which bounds T when the classes have no noise.
The two statistics differ in scale, so thresholds do not carry over. Their formula for v also inverts the between-class
scatter. We read that as a misprint for S_W, which is what maximises the ratio.

kfda.pxd declares the limits MAX_CLASS_POINTS and MAX_POINTS, and the struct Points. Its `rows` hold `left_count` points
and then `right_count` points, each of `width` values.
"""

from libc.math cimport exp, sqrt
from libc.string cimport memset
from .cycle cimport FEATURES

cdef enum:
    LEFT = 0
    RIGHT = 1

ctypedef double MatrixRow[MAX_POINTS]


cdef struct KernelMeans:
    double of_point[2][MAX_POINTS]  # [c][i]: the mean of K between point i and the points of class c
    double of_class[2][2]  # [a][c]: the mean of K between the points of class a and those of class c


cdef double fisher_ratio(const Points* points, double sigma, double gamma, bint is_linear) noexcept nogil:
    """Return T = (m'K m - b'(P K P + n gamma I)^-1 b) / gamma.

    With the Cholesky factor L L' = P K P + n gamma I, the second term is |L^-1 b|^2.
    """
    cdef int n = points.left_count + points.right_count
    cdef MatrixRow matrix[MAX_POINTS]  # K, then P K P, then L
    cdef double vector[MAX_POINTS]  # b, then L^-1 b
    cdef KernelMeans means
    fill_gram_matrix(points, sigma, is_linear, matrix)
    average_by_class(points, matrix, &means)
    centre_by_class(points, &means, matrix, vector)
    cholesky_solve(matrix, n * gamma, vector, n)

    # This starts as m'K m, the squared distance between the class means.
    cdef double total = means.of_class[LEFT][LEFT] + means.of_class[RIGHT][RIGHT] - 2 * means.of_class[LEFT][RIGHT]
    cdef int i
    for i in range(n):
        total -= vector[i] * vector[i]
    return max(total, 0.0) / gamma


cdef inline int class_of(const Points* points, int index) noexcept nogil:
    """Return whether a point is in the LEFT or the RIGHT class. The left ones come first."""
    return LEFT if index < points.left_count else RIGHT


cdef void fill_gram_matrix(const Points* points, double sigma, bint is_linear, MatrixRow* gram) noexcept nogil:
    """Compute K_ij = exp(-|x_i - x_j|^2 / (2 sigma^2)), or with `is_linear` its first-order approximation."""
    cdef double scale = -0.5 / (sigma * sigma)
    cdef double squared_distance, difference
    cdef int i, j, k
    for i in range(points.left_count + points.right_count):
        gram[i][i] = 1
        for j in range(i):
            squared_distance = 0
            for k in range(points.width):
                difference = points.rows[i][k] - points.rows[j][k]
                squared_distance += difference * difference
            gram[i][j] = 1 + scale * squared_distance if is_linear else exp(scale * squared_distance)
            gram[j][i] = gram[i][j]


cdef void average_by_class(const Points* points, MatrixRow* gram, KernelMeans* means) noexcept nogil:
    """Compute the means of the Gram matrix over each class, from which its centred form follows."""
    cdef double weights[2]
    weights[LEFT] = 1.0 / points.left_count
    weights[RIGHT] = 1.0 / points.right_count
    memset(means, 0, sizeof(KernelMeans))
    cdef int n = points.left_count + points.right_count
    cdef int i, j, class_i, class_j
    for i in range(n):
        for j in range(n):
            class_j = class_of(points, j)
            means.of_point[class_j][i] += gram[i][j] * weights[class_j]
        class_i = class_of(points, i)
        means.of_class[class_i][LEFT] += means.of_point[LEFT][i] * weights[class_i]
        means.of_class[class_i][RIGHT] += means.of_point[RIGHT][i] * weights[class_i]


cdef void centre_by_class(const Points* points, const KernelMeans* means, MatrixRow* matrix, double* b) noexcept nogil:
    """Turn the lower triangle of `matrix` from K into P K P, and compute b = P K m."""
    cdef int i, j, class_i, class_j
    cdef double km, class_mean_of_km  # (K m)_i, and its mean over the class of point i
    for i in range(points.left_count + points.right_count):
        class_i = class_of(points, i)
        km = means.of_point[RIGHT][i] - means.of_point[LEFT][i]
        class_mean_of_km = means.of_class[class_i][RIGHT] - means.of_class[class_i][LEFT]
        b[i] = km - class_mean_of_km
        for j in range(i + 1):
            class_j = class_of(points, j)
            matrix[i][j] = (
                matrix[i][j]
                - means.of_point[class_j][i]
                - means.of_point[class_i][j]
                + means.of_class[class_i][class_j]
            )


cdef void cholesky_solve(MatrixRow* matrix, double ridge, double* b, int n) noexcept nogil:
    """Factorise A + ridge I = L L', where A is the lower triangle of `matrix`, and replace b with L^-1 b.

    L overwrites A row by row. Its diagonal is stored as reciprocals, to save divisions.
    """
    cdef double remainder
    cdef int i, j, k
    for i in range(n):
        for j in range(i + 1):
            remainder = matrix[i][j]
            for k in range(j):
                remainder -= matrix[i][k] * matrix[j][k]
            if j < i:
                matrix[i][j] = remainder * matrix[j][j]
                b[i] -= matrix[i][j] * b[j]
            else:
                matrix[i][i] = 1 / sqrt(max(remainder, 0.0) + ridge)  # rounding can leave the remainder negative
        b[i] *= matrix[i][i]


def kfda_statistic(
    const double[:, :] left not None,
    const double[:, :] right not None,
    double sigma,
    double gamma,
    bint is_linear=False,
):
    """Return the statistic T for two classes, each given as an array with one point in each row."""
    if not (1 <= left.shape[0] <= MAX_CLASS_POINTS and 1 <= right.shape[0] <= MAX_CLASS_POINTS):
        raise ValueError("each class takes 1 to 16 points")
    if not left.shape[1] == right.shape[1] <= FEATURES:
        raise ValueError("both classes need the same number of features, and at most 22")
    if not (sigma > 0 and gamma > 0):
        raise ValueError("sigma and gamma must be positive")
    cdef Points points
    points.left_count = left.shape[0]
    points.right_count = right.shape[0]
    points.width = left.shape[1]
    cdef int i, k
    for k in range(points.width):
        for i in range(points.left_count):
            points.rows[i][k] = left[i, k]
        for i in range(points.right_count):
            points.rows[points.left_count + i][k] = right[i, k]
    return fisher_ratio(&points, sigma, gamma, is_linear)
