"""What has been learned of one appliance, and the search for the appliance that best fits a step.

A step is a load switching on or off, and a group is the similar steps that are taken for one appliance. A pulse lasts
from a switch-on to its switch-off, and a run is one use of the appliance, which may have several pulses.

A step's signature is what the load draws. On channel 0, which is power readings, that is its watts alone. The other
channels come from a waveform, and there it is the amperes of the harmonics, with the active part first. A `reach` is a
tolerance for the distance between two signatures, in their units. Times are epoch seconds.

A meter has dozens of groups. They are compiled because as Python objects they would be most of its memory.
"""

cimport cython
from cpython.object cimport PyObject_GenericSetAttr
from libc.math cimport INFINITY, fabs, log, pow
from libc.stdint cimport int64_t
from libc.stdlib cimport free, realloc
from libc.string cimport memmove
from ..checks cimport as_count

from functools import partial
from math import dist

# Python code imports these three. Each is followed by a C copy, which the code here reads without a lookup.
RUNS_KEPT = 16
cdef int C_RUNS_KEPT = RUNS_KEPT
BRIEF_S = 330  # a full kettle boils in less
cdef double C_BRIEF_S = BRIEF_S
CERTAIN = 20  # a group with this many steps is well established
cdef int C_CERTAIN = CERTAIN

cdef int POWER_CHANNEL = 0
cdef int AVERAGED_STEPS = 30  # a group's watts and signature are moving averages over about this many steps

# Fitting a step to a group.
cdef double WIDE_REACH_RATIO = 1.3  # a well-established group also takes power steps that other loads have blurred
cdef double PARTIAL_REACH_SHARE = 0.7  # a step that may be too small reaches larger groups by this share of its size
cdef double COUNT_BONUS_WEIGHT = 0.4  # of two groups that fit a power step alike, the one seen more often is likelier

cdef tuple ROLES = ("plain", "cold", "dishwasher", "washer", "cycler")


cdef struct Run:
    double start, seconds


@cython.final
@cython.no_gc
cdef class Group:
    """One appliance: a group of similar steps.

    `count` is the number of its steps, and `watts` is their usual size. `sag` is the size of its switch-offs divided by
    that of its switch-ons, and `scatter` is the spread of its steps as a share of their size.

    `runs` is the number of its runs, `energy_wh` is their total, and `first_run` is when the first started, or 0.
    `usual_s` is the median length of the `recent_runs`. `short_rest_s` is the lower quartile of the pauses between
    them, and is learned only for a fridge or freezer. `pulse_s` is a pulse's usual length, and `duty` is the share of a
    run in which it draws its watts.

    `role` is its pattern of use: "cold" is a fridge or freezer, "cycler" is a load on a thermostat, and "plain" has no
    special pattern. `kind` is what it is, such as a kettle. `is_listed` means that its runs are reported, and `aliases`
    are the numbers of the groups that were merged into it. `is_dirty` means that it has changes to be stored.

    `revision` counts the owner's overrides, which set `name`, `is_hidden`, `has_own_kind` (the owner chose `kind`) and
    `part_of` (the number of the group under whose id it is reported, or 0).
    """

    cdef public int64_t number, count, runs, part_of, revision
    cdef public double last_seen, watts, sag, energy_wh, first_run, usual_s, pulse_s, short_rest_s, duty, scatter
    cdef public list signature
    cdef public tuple aliases
    cdef public str role, kind, name
    cdef public int channel
    cdef public bint is_listed, has_own_kind, is_hidden, is_dirty
    cdef int recent_count
    cdef Run* recent_runs

    def __init__(
        self, number, channel, signature, count, last_seen, watts=0, *, sag=1, role="plain", kind=None, is_listed=False,
        runs=0, energy_wh=0, first_run=0, starts=(), seconds=(), usual_s=0, pulse_s=0, short_rest_s=0, duty=1,
        scatter=0.05, aliases=(), name=None, has_own_kind=False, is_hidden=False, part_of=0, revision=0,
    ):
        """The arguments are the stored keys that `save` returns, so all of them are checked."""
        sizes = [*signature, *starts, *seconds, last_seen, watts, energy_wh, first_run]
        sizes += [usual_s, pulse_s, short_rest_s, duty]
        if not (all([-1e18 <= size <= 1e18 for size in sizes]) and 0.5 <= sag <= 2 and 0 < scatter <= 2 and signature):
            raise ValueError("an appliance's figures are not valid")
        self.number = as_count(number)
        self.channel = as_count(channel)
        self.count = as_count(count)
        self.runs = as_count(runs)
        self.part_of = as_count(part_of)
        self.revision = as_count(revision)
        self.signature = [float(part) for part in signature]
        self.aliases = tuple([as_count(each) for each in aliases])
        self.role = ROLES[ROLES.index(role)]
        self.last_seen = last_seen
        self.watts = watts
        self.sag = sag
        self.energy_wh = energy_wh
        self.first_run = first_run
        self.usual_s = usual_s
        self.pulse_s = pulse_s
        self.short_rest_s = short_rest_s
        self.duty = duty
        self.scatter = scatter
        self.kind = kind
        self.name = name
        self.is_listed = is_listed
        self.has_own_kind = has_own_kind
        self.is_hidden = is_hidden
        self.set_runs(starts, seconds)

    def __dealloc__(self):
        free(self.recent_runs)

    def __setattr__(self, name, value):
        """Set a field from Python, and mark the group as changed. The methods below set the mark themselves."""
        self.is_dirty = True
        PyObject_GenericSetAttr(self, name, value)

    def __reduce__(self):
        """Support `pickle` and `copy`, through the stored fields."""
        return partial(Group, **self.save()), ()

    def save(self):
        fields = {
            "number": self.number, "channel": self.channel, "signature": self.signature.copy(), "count": self.count,
            "last_seen": self.last_seen, "watts": self.watts, "sag": self.sag, "pulse_s": self.pulse_s,
        }
        has_run = self.runs or self.recent_count or self.usual_s
        if has_run or self.is_listed or self.kind or self.aliases or self.role != "plain":
            fields.update({
                "role": self.role, "kind": self.kind, "is_listed": self.is_listed, "runs": self.runs,
                "energy_wh": self.energy_wh, "first_run": self.first_run, "starts": self.starts,
                "seconds": self.seconds, "usual_s": self.usual_s, "short_rest_s": self.short_rest_s,
                "duty": self.duty, "scatter": self.scatter, "aliases": self.aliases,
            })
        if self.revision:
            fields.update({
                "name": self.name, "has_own_kind": self.has_own_kind, "is_hidden": self.is_hidden,
                "part_of": self.part_of, "revision": self.revision,
            })
        return fields

    @property
    def id(self):
        return f"a{self.number}"

    @property
    def starts(self):
        return [run.start for run in self.recent_runs[:self.recent_count]]

    @property
    def seconds(self):
        return [run.seconds for run in self.recent_runs[:self.recent_count]]

    @property
    def runs_a_day(self):
        return self.runs / max((self.last_seen - self.first_run) / 86_400, 1.0)

    @property
    def mean_watts(self):
        return self.watts * (1 + self.sag) / 2

    @property
    def last_end(self):
        if not self.recent_count:
            return 0.0
        cdef Run last = self.recent_runs[self.recent_count - 1]
        return last.start + last.seconds

    def set_runs(self, starts, seconds):
        self.is_dirty = True
        self.recent_count = 0
        for start, length in zip(starts, seconds, strict=True):
            self.add_run(start, length)

    cdef add_run(self, double start, double seconds):
        cdef Run* grown
        if not seconds > 0:
            raise ValueError("a run takes some time")
        if self.recent_count == C_RUNS_KEPT:
            self.recent_count -= 1
            memmove(self.recent_runs, self.recent_runs + 1, self.recent_count * sizeof(Run))
        elif self.recent_count % 4 == 0:
            grown = <Run*>realloc(self.recent_runs, (self.recent_count + 4) * sizeof(Run))
            if grown == NULL:
                raise MemoryError()
            self.recent_runs = grown
        self.recent_runs[self.recent_count] = Run(start, seconds)
        self.recent_count += 1

    def learn_step(self, signature, double watts, double time):
        self.is_dirty = True
        self.count += 1
        cdef double weight = 1.0 / min(self.count, <int64_t>AVERAGED_STEPS)
        self.last_seen = time
        self.watts += weight * (watts - self.watts)
        self.signature = [own + weight * (part - own) for own, part in zip(self.signature, signature, strict=True)]

    def learn_run(self, double start, double seconds, double wh):
        self.is_dirty = True
        self.add_run(start, seconds)
        self.runs += 1
        self.energy_wh += wh
        self.first_run = self.first_run or start
        cdef list ordered = sorted([run.seconds for run in self.recent_runs[:self.recent_count]])
        cdef int k
        self.usual_s = (ordered[(self.recent_count - 1) // 2] + ordered[self.recent_count // 2]) / 2
        if self.role == "cold":
            rests = []
            for k in range(self.recent_count - 1):
                rests.append(self.recent_runs[k + 1].start - self.recent_runs[k].start - self.recent_runs[k].seconds)
            self.short_rest_s = sorted(rests)[len(rests) // 4] if rests else 0
        cdef double duty = min(3600 * wh / seconds / max(self.watts, 1.0), 1.0)
        self.duty += (duty - self.duty) / min(self.runs, <int64_t>C_RUNS_KEPT)

    def move(self, double seconds):
        """Shift its times, because the meter's clock jumped."""
        self.is_dirty = True
        self.last_seen += seconds
        if self.first_run:
            self.first_run += seconds
        for k in range(self.recent_count):
            self.recent_runs[k].start += seconds

    def learn_pulse(self, double seconds):
        self.is_dirty = True
        self.pulse_s = pow(self.pulse_s, 0.8) * pow(seconds, 0.2) if self.pulse_s else seconds

    cpdef bint takes(self, double seconds):
        """Return whether this is a plain appliance to which a pulse of this length could belong."""
        if self.role != "plain":
            return False
        # An identified appliance that usually runs for under 11 minutes takes no pulse of over 22. Otherwise a few slow
        # boils would let a kettle's group take a heater that runs for an hour.
        if self.kind and self.usual_s < 2 * C_BRIEF_S and seconds > 4 * C_BRIEF_S:
            return False
        return not self.pulse_s or are_as_long(seconds, self.pulse_s)


cpdef bint are_as_long(double seconds, double usual):
    """Return whether a use is about as long as usual. Brief and long uses of one size are different appliances."""
    return (seconds < C_BRIEF_S) == (usual < C_BRIEF_S) or 0.6 * usual < seconds < 1.6 * usual


cdef inline double distance_between(list first, list second):
    """Return the Euclidean distance between two signatures."""
    return fabs(<double>first[0] - <double>second[0]) if len(first) == len(second) == 1 else dist(first, second)


def within(dict groups not None, Group group not None, double reach):
    """Return the other groups on the same channel whose signatures are within `reach` of this one's."""
    cdef Group other
    return [
        other for other in groups.values()
        if other.channel == group.channel and other is not group
        and distance_between(other.signature, group.signature) < reach
    ]


def best_fit(
    dict groups not None, int channel, list signature not None, double size, double reach, bint is_partial, seconds
):
    """Return the score (lower is better) and the group that best fits a step, or (inf, None) if none is in `reach`.

    `size` is the signature's Euclidean norm. `is_partial` means that the step may be too small, because a slow reading
    averaged the load's on and off power. Unless `seconds` is None, the group must take a pulse of that length.

    For a power step of 2000 W and a reach of 100 W, a group of 9 steps at 2050 W scores (50 / 100)**2 - 0.4 * ln(10),
    which is -0.67.
    """
    cdef bint is_power_channel = channel == POWER_CHANNEL
    # The active part alone rules out most groups. A partial step may belong to something up to twice its size.
    cdef double step_active = signature[0]
    cdef double min_active = step_active - WIDE_REACH_RATIO * reach
    cdef double max_active = step_active + (size if is_partial else WIDE_REACH_RATIO * reach)
    cdef double group_active, group_reach, relative_distance, score, best_score = INFINITY
    cdef bint has_wide_reach
    cdef Group group, best = None
    for group in groups.values():
        group_active = group.signature[0]
        if not min_active < group_active < max_active or group.channel != channel:
            continue
        if seconds is not None and not group.takes(seconds):
            continue

        group_reach = reach
        if is_partial and group_active > size:
            group_reach = max(reach, PARTIAL_REACH_SHARE * size)
        relative_distance = distance_between(group.signature, signature) / group_reach
        has_wide_reach = is_power_channel and group.count >= C_CERTAIN
        if not relative_distance < (WIDE_REACH_RATIO if has_wide_reach else 1):
            continue

        score = relative_distance * relative_distance
        if is_power_channel:
            score -= COUNT_BONUS_WEIGHT * log(1 + group.count)
        if score < best_score:
            best, best_score = group, score
    return best_score, best
