"""Regression trees as scikit-learn grows them, for a forest whose rows are sorted once and not at every split."""

cimport cython
from libc.math cimport INFINITY
from libc.stdint cimport int32_t, uint8_t, uint64_t
from libc.string cimport memcpy, memset

import numpy as np

cdef enum:
    MAX_VARIABLES = 6
    TRIALS = 8  # the variables and one more, rounded up
    ROWS_AT_ONCE = 128
    RARE = 40


cdef packed struct Entry:
    int32_t row
    float value

cdef packed struct Mass:
    double weight, total

cdef packed struct Node:
    float threshold
    int32_t variable
    int32_t left  # the right one follows it; a leaf has its own place
    float mean

cdef struct Walk:
    int32_t number, place

cdef struct Cut:
    int variable, at
    double gain


ENTRY, MASS = np.dtype([("row", "i4"), ("value", "f4")]), np.dtype([("weight", "f8"), ("total", "f8")])
NODE = np.dtype([("threshold", "f4"), ("variable", "i4"), ("left", "i4"), ("mean", "f4")])


@cython.final
cdef class Trees:
    """One tree at a time, on the same rows."""

    cdef const float[:, ::1] inputs
    cdef const double[::1] outputs
    cdef Entry[:, ::1] ordered, bag  # a row for each variable, by its value; the bag has one more for scratch
    cdef Mass[::1] masses, wholes  # of rows, and of nodes
    cdef Node[::1] nodes
    cdef uint8_t[::1] marks
    cdef int[:, ::1] spans
    cdef int count, width, leaf_rows, tried, node_count
    cdef uint64_t state

    def __cinit__(self, inputs, outputs, int leaf_rows, int tried):
        inputs, outputs = np.ascontiguousarray(inputs, np.float32), np.ascontiguousarray(outputs, np.float64)
        if not (inputs.ndim == 2 and 0 < len(inputs) == len(outputs) < 1 << 30 and 1 <= tried <= inputs.shape[1] <= MAX_VARIABLES):
            raise ValueError("a tree takes rows of 1 to 6 variables, each with an output")
        if not (leaf_rows >= 1 and np.isfinite(inputs).all() and np.isfinite(outputs).all()):
            raise ValueError("a tree takes finite values, and leaves of a row or more")
        self.inputs, self.outputs, self.leaf_rows, self.tried = inputs, outputs, leaf_rows, tried
        self.count, self.width = inputs.shape
        ordered = np.empty((self.width, self.count), ENTRY)
        ordered["row"] = np.argsort(inputs.T, kind="stable")
        ordered["value"] = np.take_along_axis(inputs.T, ordered["row"], 1)
        self.ordered, self.bag = ordered, np.empty((self.width + 1, self.count + 1), ENTRY)
        self.masses, self.wholes = np.empty(self.count, MASS), np.empty(2 * self.count, MASS)
        self.marks = np.empty(self.count, np.uint8)
        self.nodes, self.spans = np.zeros(2 * self.count, NODE), np.empty((2 * self.count, 2), np.intc)

    def grow(self, const Py_ssize_t[::1] weights not None, uint64_t seed):
        """`weights` say how often each row was drawn."""
        cdef int i, variable, kept = 0, done = 0
        cdef Entry entry
        if weights.shape[0] != self.count or not np.asarray(weights).max() > 0:
            raise ValueError("each row needs a weight, and one must be positive")
        for i in range(self.count):
            self.masses[i], self.marks[i] = Mass(weights[i], weights[i] * self.outputs[i]), weights[i] > 0
        for variable in range(self.width):
            kept = 0
            for i in range(self.count):
                self.bag[variable, kept] = entry = self.ordered[variable, i]
                kept += self.marks[entry.row]
        self.marks[:] = 0
        self.wholes[0] = self.mass_of(&self.bag[0, 0], 0, kept)
        self.state, self.node_count, self.spans[0, 0], self.spans[0, 1] = seed, 1, 0, kept
        while done < self.node_count:
            self.settle(done, self.spans[done, 0], self.spans[done, 1])
            done += 1

    cdef Mass mass_of(self, Entry* entries, int start, int stop) noexcept:
        cdef Mass whole = Mass(0, 0)
        cdef int i
        for i in range(start, stop):
            whole.weight += self.masses[entries[i].row].weight
            whole.total += self.masses[entries[i].row].total
        return whole

    cdef void settle(self, int node, int start, int stop) noexcept:
        """Make it a leaf, or split it."""
        cdef int variables[MAX_VARIABLES]
        cdef int i, k, varying = 0
        cdef Mass whole = self.wholes[node]
        cdef Cut best = Cut(-1, 0, 0)
        cdef Entry* entries
        self.nodes[node] = Node(INFINITY, 0, node, whole.total / whole.weight)
        if stop - start < 2 * self.leaf_rows:
            return
        for i in range(self.width):
            variables[i] = i
        for i in range(self.width):
            if i >= self.tried and varying:
                break
            self.state = self.state * <uint64_t>6364136223846793005 + <uint64_t>1442695040888963407
            k = i + <int>((self.state >> 32) * (self.width - i) >> 32)
            variables[i], variables[k] = variables[k], variables[i]
            entries = &self.bag[variables[i], 0]
            if entries[start].value < entries[stop - 1].value:
                varying += 1
                self.search(variables[i], start, stop, whole, &best)
        if best.gain > 1e-20 * whole.total * whole.total:
            self.split(node, start, stop, best)

    cdef void search(self, int variable, int start, int stop, Mass whole, Cut* best) noexcept:
        cdef Entry* entries = &self.bag[variable, 0]
        cdef Mass* masses = &self.masses[0]
        cdef double weight = 0, total = 0, gain, most = best.gain
        cdef int i, at = 0, first = start + self.leaf_rows - 1
        for i in range(start, first):
            weight += masses[entries[i].row].weight
            total += masses[entries[i].row].total
        for i in range(first, stop - self.leaf_rows):  # with no branch, as a new best cannot be predicted
            weight += masses[entries[i].row].weight
            total += masses[entries[i].row].total
            gain = total * whole.weight - whole.total * weight
            gain = gain * gain / (weight * (whole.weight - weight)) * (entries[i].value < entries[i + 1].value)
            at += (i + 1 - at) & -<int>(gain > most)
            most = max(most, gain)
        if at:
            best.variable, best.at, best.gain = variable, at, most

    cdef void split(self, int node, int start, int stop, Cut cut) noexcept:
        cdef Entry* entries = &self.bag[cut.variable, 0]
        cdef int i, variable, left = self.node_count
        cdef bint is_left_less = cut.at - start < stop - cut.at
        cdef int first = start if is_left_less else cut.at, last = cut.at if is_left_less else stop  # of the lesser side
        cdef Mass whole = self.wholes[node], less = self.mass_of(entries, first, last)
        cdef float below = entries[cut.at - 1].value, middle = below / 2 + entries[cut.at].value / 2
        self.nodes[node] = Node(middle if middle < entries[cut.at].value else below, cut.variable, left, 0)
        self.wholes[left + 1 - is_left_less] = less
        self.wholes[left + is_left_less] = Mass(whole.weight - less.weight, whole.total - less.total)
        self.spans[left, 0], self.spans[left, 1], self.spans[left + 1, 0], self.spans[left + 1, 1] = start, cut.at, cut.at, stop
        self.node_count += 2
        if stop - start - (last - first) < 2 * self.leaf_rows:
            return
        for i in range(first, last):
            self.marks[entries[i].row] = 1
        for variable in range(self.width):
            if variable != cut.variable and is_left_less:
                move_marked(&self.bag[variable, stop - 1], stop - start, last - first, -1, &self.marks[0], &self.bag[self.width, self.count])
            elif variable != cut.variable:
                move_marked(&self.bag[variable, start], stop - start, last - first, 1, &self.marks[0], &self.bag[self.width, 0])
        for i in range(first, last):
            self.marks[entries[i].row] = 0

    def errors(self, const Py_ssize_t[::1] rows not None, const Py_ssize_t[::1] others not None):
        """The mean squared error on `rows`; then the same with each variable in turn taken from `others`."""
        cdef float values[ROWS_AT_ONCE][TRIALS][TRIALS]
        cdef float means[ROWS_AT_ONCE][TRIALS]
        cdef double sums[TRIALS]
        cdef Walk walks[ROWS_AT_ONCE * TRIALS]
        cdef int i, trial, variable, count, going
        cdef Py_ssize_t first
        both = np.array([rows, others])
        if not (self.node_count and both.size and 0 <= both.min() and both.max() < self.count):
            raise ValueError("a tree must be grown, and be given rows that it has")
        for trial in range(TRIALS):
            sums[trial] = 0
        for first in range(0, rows.shape[0], ROWS_AT_ONCE):
            count, going = min(rows.shape[0] - first, <Py_ssize_t>ROWS_AT_ONCE), 0
            for i in range(count):
                for variable in range(self.width):
                    values[i][0][variable] = self.inputs[rows[first + i], variable]
                for variable in range(self.width):
                    memcpy(values[i][variable + 1], values[i][0], sizeof(values[0][0]))
                    values[i][variable + 1][variable] = self.inputs[others[first + i], variable]
                going += branch_off(&self.nodes[0], values[i], self.width, i * TRIALS, walks + going, means[i])
            descend(&self.nodes[0], walks, going, &values[0][0][0], &means[0][0])
            for i in range(count):
                for trial in range(1 + self.width):
                    sums[trial] += (means[i][trial] - self.outputs[rows[first + i]]) ** 2
        return [sums[trial] / rows.shape[0] for trial in range(1 + self.width)]


cdef inline int branch_off(
    const Node* nodes, float values[TRIALS][TRIALS], int width, int number, Walk* walks, float* means
) noexcept:
    """Follow a row to its leaf. A trial needs a walk of its own only from where it first goes the other way."""
    cdef int32_t places[TRIALS]
    cdef int variable, place = 0, count = 0, own, other
    memset(places, 0, sizeof(places))
    while nodes[place].left != place:
        variable = nodes[place].variable
        own, other = values[0][variable] > nodes[place].threshold, values[variable + 1][variable] > nodes[place].threshold
        places[variable] |= (nodes[place].left + other) & -((own ^ other) & (places[variable] == 0))
        place = nodes[place].left + own
    means[0] = nodes[place].mean
    for variable in range(width):
        means[variable + 1], walks[count] = means[0], Walk(number + variable + 1, places[variable])
        count += places[variable] > 0
    return count


cdef inline void move_marked(
    Entry* entries, Py_ssize_t count, Py_ssize_t marked, Py_ssize_t step, const uint8_t* marks, Entry* scratch
) noexcept:
    """To the far end, going by `step`. Both sorts keep their order."""
    cdef Py_ssize_t i, taken = 0
    cdef Entry entry
    if marked * RARE < count:  # most splits only shave a few rows off, and then a branch is quicker
        for i in range(count):
            entry = entries[step * i]
            if marks[entry.row]:
                scratch[step * taken] = entry
                taken += 1
            else:
                entries[step * (i - taken)] = entry
    else:
        for i in range(count):
            scratch[step * taken] = entries[step * (i - taken)] = entry = entries[step * i]
            taken += marks[entry.row]
    for i in range(marked):
        entries[step * (count - marked + i)] = scratch[step * i]


cdef void descend(const Node* nodes, Walk* walks, Py_ssize_t going, const float* values, float* means) noexcept:
    """All take one step in turn, so that none waits for its own last, and no branch depends on the data."""
    cdef Py_ssize_t i, count
    cdef Walk walk
    cdef const Node* node
    while going:
        count, going = going, 0
        for i in range(count):
            walk = walks[i]
            node = nodes + walk.place
            means[walk.number] = node.mean
            walks[going] = Walk(walk.number, node.left + (values[walk.number * TRIALS + node.variable] > node.threshold))
            going += node.left != walk.place
