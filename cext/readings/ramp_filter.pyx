cimport cython
from libc.math cimport fabs, sqrt
from ..checks cimport check_reading

cdef double SHARP_NOISES = 7, SHARP_WATTS = 32, ROUGHNESS_RATE = 0.5, ROUGHNESS_WEIGHT = 1.5
cdef double ANSWER_SHARE = 1 / 6.0  # of a jump, as roughness: a battery answers it almost as sharply
cdef double LEVEL_DOUBTS = 4, MIN_DOUBT = 2.2, MIN_WATTS = 30
cdef double PLAIN_WATTS = 70  # beyond the bound, for a change that need not last
cdef double LASTING_BLURS = 0.5, LATER_DOUBTS = 2.4
cdef double WANDER = 0.7, JUMP_VARIANCE = 6, UNKNOWN = 1e12


@cython.final
cdef class RampFilter:
    """The house's load as the step finder may see it: it moves only as a switch would move it.

    Clouds ramp and switches jump, so a jump that stands out from its neighbours is the house's. So is
    a change of level that the streams' doubt cannot explain. All else is `drift`, which is no step.
    """

    cdef void follow(self, double watts) noexcept:
        """For a reading that is not in doubt."""
        self.load = watts
        self.drift = self.variance = self.roughness = self.away_since = self.slopes[0] = self.slopes[1] = 0

    cdef void take(self, Joined now, Joined second, Joined third) noexcept:
        """`second` and `third` follow it, and are None where nothing does."""
        cdef double around[4]
        around[:] = [self.slopes[0], self.slopes[1], second.change if second else 0, third.change if third else 0]
        cdef double trend = middle(around), jump = now.change - trend
        cdef int i
        for i in range(4):
            around[i] = fabs(around[i] - trend)
        cdef double noise = max(middle(around), ROUGHNESS_WEIGHT * self.roughness)
        cdef bint is_sharp = fabs(jump) > SHARP_NOISES * noise + SHARP_WATTS
        if is_sharp:
            self.load += jump
            self.variance += JUMP_VARIANCE * noise * noise
            self.roughness = max(self.roughness, ANSWER_SHARE * fabs(jump) if now.battery else 0)
        else:
            self.roughness += ROUGHNESS_RATE * (fabs(jump) - self.roughness)
        self.slopes[0], self.slopes[1], self.drift = self.slopes[1], trend if is_sharp else now.change, 0
        if now.has_unmeasured_supply:  # production is never negative, and nor is a house
            self.drift, self.variance = max(max(house(now), 0.0) - self.load, 0.0), UNKNOWN
        else:
            self.variance = UNKNOWN if now.is_unlike else self.variance
            self.weigh(now, second, third)
        self.load += self.drift

    cdef void weigh(self, Joined now, Joined second, Joined third) noexcept:
        """A Kalman filter on the level, which starts afresh where that has moved."""
        cdef double offset = house(now) - self.load, variance = (now.doubt + MIN_DOUBT) * (now.doubt + MIN_DOUBT)
        cdef double bound = LEVEL_DOUBTS * sqrt(self.variance + variance)
        if fabs(offset) <= max(bound, MIN_WATTS):
            self.variance += WANDER
            self.drift, self.away_since = offset * self.variance / (self.variance + variance), 0
            self.variance *= variance / (self.variance + variance)
            return
        self.away_since = self.away_since or now.time
        # A cloud can pass between two of a stream's samples, so a change must last.
        cdef bint lasts = third is None or third.time - self.away_since > LASTING_BLURS * now.blur
        lasts = lasts and agrees(second, self.load, offset) and agrees(third, self.load, offset)
        if lasts or fabs(offset) > bound + PLAIN_WATTS:
            self.load, self.variance, self.away_since = house(now), variance, 0

    cdef dict save(self):
        return {
            "load": self.load,
            "variance": self.variance,
            "roughness": self.roughness,
            "slopes": self.slopes,
            "away_since": self.away_since,
        }

    cdef restore(self, dict state):
        for watts in [state["load"], sqrt(state["variance"]), state["roughness"], *state["slopes"]]:
            check_reading(state["away_since"], watts / 1e3)
        self.load, self.variance, self.away_since = state["load"], state["variance"], state["away_since"]
        self.roughness, self.slopes = state["roughness"], state["slopes"]


cdef inline double house(Joined reading) noexcept:
    return reading.grid + reading.solar + reading.battery


cdef inline bint agrees(Joined later, double load, double offset) noexcept:
    if later is None:
        return True
    return (house(later) - load) * offset > 0 and fabs(house(later) - load) > min(LATER_DOUBTS * later.doubt, fabs(offset) / 2)


cdef inline double middle(double* four) noexcept:
    cdef double low = max(min(four[0], four[1]), min(four[2], four[3]))
    return (low + min(max(four[0], four[1]), max(four[2], four[3]))) / 2
