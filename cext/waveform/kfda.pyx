"""Regularised kernel Fisher discriminant analysis with a Gaussian kernel."""

from libc.math cimport exp, sqrt
from libc.string cimport memset
from .cycle cimport FEATURES


cdef double fisher_ratio(const Points* points, double sigma, double gamma) noexcept nogil:
    """d'(W + gamma I)^-1 d in feature space: d between the class means, W the scatter within them.

    With Gram matrix K, class weights m and the centring matrix P, and b = P K m, this is
    (m'K m - b'(P K P + n gamma I)^-1 b) / gamma.
    """
    cdef double gram[MAX_POINTS][MAX_POINTS]
    cdef double class_means[2][MAX_POINTS]  # of each row of the Gram matrix
    cdef double block_means[2][2]
    cdef double b[MAX_POINTS]
    cdef int i, j, k, side, left = points.left, n = points.left + points.right
    cdef double total, difference, scale = -0.5 / (sigma * sigma)
    for i in range(n):
        gram[i][i] = 1
        for j in range(i):
            total = 0
            for k in range(points.width):
                difference = points.rows[i][k] - points.rows[j][k]
                total += difference * difference
            gram[i][j] = gram[j][i] = exp(scale * total)

    cdef double weights[2]
    weights[0], weights[1] = 1.0 / left, 1.0 / points.right
    memset(block_means, 0, sizeof(block_means))
    for i in range(n):
        class_means[0][i] = class_means[1][i] = 0
        for j in range(n):
            class_means[j >= left][i] += gram[i][j] * weights[j >= left]
        for side in range(2):
            block_means[i >= left][side] += class_means[side][i] * weights[i >= left]
    cdef double result = block_means[0][0] + block_means[1][1] - 2 * block_means[0][1]

    # Cholesky's method, row by row, solving for b on the way.
    for i in range(n):
        side = i >= left
        b[i] = class_means[1][i] - class_means[0][i] - (block_means[side][1] - block_means[side][0])
        for j in range(i + 1):
            total = gram[i][j] - class_means[j >= left][i] - class_means[side][j] + block_means[side][j >= left]
            for k in range(j):
                total -= gram[i][k] * gram[j][k]
            if j < i:
                gram[i][j] = total * gram[j][j]
                b[i] -= gram[i][j] * b[j]
            else:
                gram[i][i] = 1 / sqrt(max(total, 0.0) + n * gamma)
        b[i] *= gram[i][i]
        result -= b[i] * b[i]
    return max(result, 0.0) / gamma


def kfda_statistic(const double[:, :] left not None, const double[:, :] right not None, double sigma, double gamma):
    cdef Points points
    cdef int i, k
    if not (1 <= left.shape[0] <= MAX_POINTS // 2 and 1 <= right.shape[0] <= MAX_POINTS // 2):
        raise ValueError("each class takes 1 to 16 points")
    if not (left.shape[1] == right.shape[1] <= FEATURES and sigma > 0 and gamma > 0):
        raise ValueError("points need the same 22 or fewer features; sigma and gamma must be positive")
    points.left, points.right, points.width = left.shape[0], right.shape[0], left.shape[1]
    for i in range(points.left + points.right):
        for k in range(points.width):
            points.rows[i][k] = left[i, k] if i < points.left else right[i - points.left, k]
    return fisher_ratio(&points, sigma, gamma)
