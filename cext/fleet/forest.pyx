"""Regression trees as scikit-learn grows them, for a forest whose rows are sorted once and not at every split."""

cimport cython
from libc.math cimport INFINITY
from libc.stdint cimport int32_t, uint8_t, uint64_t
from libc.string cimport memcpy

import numpy as np

cdef enum:
    MOST_VARIABLES = 6
    TRIALS = MOST_VARIABLES + 1


cdef packed struct Entry:
    int32_t row
    float value

cdef packed struct Mass:
    double weight, total

cdef packed struct Node:
    # A leaf leads to itself, so that a walk need not ask whether it has ended.
    float threshold
    int32_t variable, left
    float mean

cdef struct Cut:
    int variable, at
    double gain


ENTRY, MASS = np.dtype([("row", "i4"), ("value", "f4")]), np.dtype([("weight", "f8"), ("total", "f8")])
NODE = np.dtype([("threshold", "f4"), ("variable", "i4"), ("left", "i4"), ("mean", "f4")])


cdef inline int below(const Node* node, const float* values) noexcept:
    return node.left + (values[node.variable * (TRIALS + 1)] > node.threshold)


@cython.final
cdef class Trees:
    """One tree at a time, on the same rows."""

    cdef const float[:, ::1] inputs
    cdef const double[::1] outputs
    cdef Entry[:, ::1] ordered, bag  # a row for each variable, by its value; the bag has one more for scratch
    cdef Mass[::1] masses
    cdef Node[::1] nodes
    cdef uint8_t[::1] goes_left
    cdef int[:, ::1] spans
    cdef int count, width, leaf_rows, tried, node_count
    cdef uint64_t state

    def __cinit__(self, inputs, outputs, int leaf_rows, int tried):
        inputs, outputs = np.ascontiguousarray(inputs, np.float32), np.ascontiguousarray(outputs, np.float64)
        if not (inputs.ndim == 2 and 0 < len(inputs) == len(outputs) < 1 << 30 and 1 <= tried <= inputs.shape[1] <= MOST_VARIABLES):
            raise ValueError("a tree takes rows of 1 to 6 variables, each with an output")
        if not (leaf_rows >= 1 and np.isfinite(inputs).all() and np.isfinite(outputs).all()):
            raise ValueError("a tree takes finite values, and leaves of a row or more")
        self.inputs, self.outputs, self.leaf_rows, self.tried = inputs, outputs, leaf_rows, tried
        self.count, self.width = inputs.shape
        ordered = np.empty((self.width, self.count), ENTRY)
        ordered["row"] = np.argsort(inputs.T, kind="stable")
        ordered["value"] = np.take_along_axis(inputs.T, ordered["row"], 1)
        self.ordered, self.bag = ordered, np.empty((self.width + 1, self.count + 1), ENTRY)
        self.masses, self.goes_left = np.empty(self.count, MASS), np.empty(self.count, np.uint8)
        self.nodes, self.spans = np.zeros(2 * self.count, NODE), np.empty((2 * self.count, 2), np.intc)

    def grow(self, const Py_ssize_t[::1] weights not None, uint64_t seed):
        """`weights` say how often each row was drawn."""
        cdef int i, variable, kept = 0, done = 0
        cdef Entry entry
        if weights.shape[0] != self.count or not np.asarray(weights).max() > 0:
            raise ValueError("each row needs a weight, and one must be positive")
        for i in range(self.count):
            self.masses[i], self.goes_left[i] = Mass(weights[i], weights[i] * self.outputs[i]), weights[i] > 0
        for variable in range(self.width):
            kept = 0
            for i in range(self.count):
                self.bag[variable, kept] = entry = self.ordered[variable, i]
                kept += self.goes_left[entry.row]
        self.state, self.node_count, self.spans[0, 0], self.spans[0, 1] = seed, 1, 0, kept
        while done < self.node_count:
            self.settle(done, self.spans[done, 0], self.spans[done, 1])
            done += 1

    cdef void settle(self, int node, int start, int stop) noexcept:
        """Make it a leaf, or split it."""
        cdef int variables[MOST_VARIABLES]
        cdef int i, k, varying = 0
        cdef Mass whole = Mass(0, 0)
        cdef Cut best = Cut(-1, 0, 0)
        cdef Entry* entries = &self.bag[0, 0]
        cdef Mass* masses = &self.masses[0]
        if node:  # its parent noted which list is in order here, as small leaves are not sorted out in all
            entries = &self.bag[self.nodes[node].variable, 0]
        for i in range(start, stop):
            whole.weight += masses[entries[i].row].weight
            whole.total += masses[entries[i].row].total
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
        cdef Entry* right = &self.bag[self.width, 0]
        cdef uint8_t* goes_left = &self.goes_left[0]
        cdef Entry entry
        cdef Py_ssize_t i, lefts, rights, side
        cdef int variable, left = self.node_count
        cdef float below = entries[cut.at - 1].value, middle = below / 2 + entries[cut.at].value / 2
        self.nodes[node] = Node(middle if middle < entries[cut.at].value else below, cut.variable, left, 0)
        self.nodes[left].variable = self.nodes[left + 1].variable = cut.variable
        self.spans[left, 0], self.spans[left, 1], self.spans[left + 1, 0], self.spans[left + 1, 1] = start, cut.at, cut.at, stop
        self.node_count += 2
        if max(cut.at - start, stop - cut.at) < 2 * self.leaf_rows:
            return
        for i in range(start, stop):
            goes_left[entries[i].row] = i < cut.at
        for variable in range(self.width):
            if variable != cut.variable:
                entries, lefts, rights = &self.bag[variable, 0], start, 0
                for i in range(start, stop):
                    entries[lefts] = right[rights] = entry = entries[i]
                    side = goes_left[entry.row]
                    lefts += side
                    rights += 1 - side
                memcpy(entries + lefts, right, rights * sizeof(Entry))

    def errors(self, const Py_ssize_t[::1] rows not None, const Py_ssize_t[::1] others not None):
        """The mean squared error on `rows`; then the same with each variable in turn taken from `others`."""
        cdef float values[MOST_VARIABLES][TRIALS + 1]
        cdef double sums[TRIALS]
        cdef int places[TRIALS]
        cdef int trial, variable, moved, place
        cdef Py_ssize_t i
        cdef Node* nodes = &self.nodes[0]
        both = np.array([rows, others])
        if not (self.node_count and both.size and 0 <= both.min() and both.max() < self.count):
            raise ValueError("a tree must be grown, and be given rows that it has")
        for trial in range(TRIALS):
            sums[trial] = 0
        for i in range(rows.shape[0]):
            for variable in range(self.width):
                for trial in range(TRIALS):
                    values[variable][trial] = self.inputs[rows[i], variable]
                values[variable][variable + 1] = self.inputs[others[i], variable]
            for trial in range(TRIALS):
                places[trial] = 0
            moved = 1
            while moved:  # side by side, so that no walk waits for its own last step
                moved = 0
                for trial in range(TRIALS):
                    place = below(nodes + places[trial], &values[0][trial])
                    places[trial] = below(nodes + place, &values[0][trial])
                    moved |= places[trial] ^ place
            for trial in range(TRIALS):
                sums[trial] += (nodes[places[trial]].mean - self.outputs[rows[i]]) ** 2
        return [sums[trial] / rows.shape[0] for trial in range(1 + self.width)]
