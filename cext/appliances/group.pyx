"""What has been learned of one appliance. A meter has dozens, and as Python objects they were most of its memory."""

cimport cython
from libc.math cimport INFINITY, fabs, log, pow
from libc.stdint cimport int64_t, uint64_t
from libc.stdlib cimport free, realloc
from libc.string cimport memcpy, memmove
from ..checks cimport as_count

from math import dist

RUNS_KEPT = 16
BRIEF_S = 330  # a full kettle boils in less
CERTAIN = 20  # after so many steps, a group also takes those that other loads have blurred

cdef int MAX_RUNS = RUNS_KEPT, SURE = CERTAIN
cdef int MEMORY = 30  # steps over which a group follows drift
cdef double BRIEF = BRIEF_S, WIDER = 1.3, VAGUE_REACH = 0.7
cdef double FAME = 0.4  # of two groups that fit alike, the one seen more often is likelier
cdef tuple ROLES = ("plain", "cold", "dishwasher", "washer", "cycler")


cdef struct Run:
    double start, seconds


@cython.final
@cython.no_gc
cdef class Group:
    """The stub says what each field means."""

    cdef public int64_t number, count, runs, part_of, revision
    cdef public double last_seen, watts, sag, energy_wh, first_run, usual_s, pulse_s, short_rest_s, duty, scatter
    cdef public list signature
    cdef public tuple aliases
    cdef public str role, kind, name
    cdef public int channel
    cdef public bint is_listed, has_own_kind, is_hidden
    cdef int kept
    cdef Run* latest
    cdef uint64_t mark

    def __init__(
        self, number, channel, signature, count, last_seen, watts=0, *, sag=1, role="plain", kind=None, is_listed=False,
        runs=0, energy_wh=0, first_run=0, starts=(), seconds=(), usual_s=0, pulse_s=0, short_rest_s=0, duty=1,
        scatter=0.05, aliases=(), name=None, has_own_kind=False, is_hidden=False, part_of=0, revision=0,
    ):
        """It takes what `save` gives, and so checks everything."""
        sizes = *signature, *starts, *seconds, last_seen, watts, energy_wh, first_run, usual_s, pulse_s, short_rest_s, duty
        if not (all([-1e18 <= size <= 1e18 for size in sizes]) and 0.5 <= sag <= 2 and 0 < scatter <= 2 and signature):
            raise ValueError("an appliance's figures are not valid")
        self.number, self.channel, self.count, self.runs = as_count(number), as_count(channel), as_count(count), as_count(runs)
        self.signature, self.aliases = [float(part) for part in signature], tuple([as_count(each) for each in aliases])
        self.last_seen, self.watts, self.sag, self.energy_wh, self.first_run = last_seen, watts, sag, energy_wh, first_run
        self.usual_s, self.pulse_s, self.short_rest_s, self.duty, self.scatter = usual_s, pulse_s, short_rest_s, duty, scatter
        self.role, self.kind, self.name, self.part_of, self.revision = ROLES[ROLES.index(role)], kind, name, as_count(part_of), as_count(revision)
        self.is_listed, self.has_own_kind, self.is_hidden = is_listed, has_own_kind, is_hidden
        self.set_runs(starts, seconds)

    def __dealloc__(self):
        free(self.latest)

    def save(self):
        fields = {
            "number": self.number, "channel": self.channel, "signature": self.signature.copy(), "count": self.count,
            "last_seen": self.last_seen, "watts": self.watts, "sag": self.sag, "pulse_s": self.pulse_s,
        }
        if self.runs or self.kept or self.usual_s or self.is_listed or self.kind or self.aliases or self.role != "plain":
            fields.update({
                "role": self.role, "kind": self.kind, "is_listed": self.is_listed, "runs": self.runs,
                "energy_wh": self.energy_wh, "first_run": self.first_run, "starts": self.starts, "seconds": self.seconds,
                "usual_s": self.usual_s, "short_rest_s": self.short_rest_s, "duty": self.duty, "scatter": self.scatter,
                "aliases": self.aliases,
            })
        if self.revision:
            fields.update({
                "name": self.name, "has_own_kind": self.has_own_kind, "is_hidden": self.is_hidden,
                "part_of": self.part_of, "revision": self.revision,
            })
        return fields

    cdef bint has_changed(self):
        cdef double[15] figures = [
            self.count, self.runs, self.revision, self.last_seen, self.watts, self.sag, self.scatter, self.pulse_s,
            self.energy_wh, self.is_listed, self.kept, self.signature[0], len(self.aliases), hash(self.role), hash(self.kind),
        ]
        cdef uint64_t word, before = self.mark
        self.mark = 0
        for k in range(15):
            memcpy(&word, &figures[k], sizeof(word))
            self.mark = (self.mark ^ self.mark >> 29 ^ word) * <uint64_t>0x9E3779B97F4A7C15
        return self.mark != before

    @property
    def id(self):
        return f"a{self.number}"

    @property
    def starts(self):
        return [run.start for run in self.latest[:self.kept]]

    @property
    def seconds(self):
        return [run.seconds for run in self.latest[:self.kept]]

    @property
    def runs_a_day(self):
        return self.runs / max((self.last_seen - self.first_run) / 86_400, 1.0)

    @property
    def mean_watts(self):
        return self.watts * (1 + self.sag) / 2

    @property
    def last_end(self):
        return self.latest[self.kept - 1].start + self.latest[self.kept - 1].seconds if self.kept else 0.0

    def set_runs(self, starts, seconds):
        self.kept = 0
        for start, length in zip(starts, seconds, strict=True):
            self.add_run(start, length)

    cdef add_run(self, double start, double seconds):
        cdef Run* latest
        if not seconds > 0:
            raise ValueError("a run takes some time")
        if self.kept == MAX_RUNS:
            self.kept -= 1
            memmove(self.latest, self.latest + 1, self.kept * sizeof(Run))
        elif self.kept % 4 == 0:
            latest = <Run*>realloc(self.latest, (self.kept + 4) * sizeof(Run))
            if latest == NULL:
                raise MemoryError()
            self.latest = latest
        self.latest[self.kept] = Run(start, seconds)
        self.kept += 1

    def learn_step(self, signature, double watts, double time):
        self.count += 1
        cdef double weight = 1.0 / min(self.count, <int64_t>MEMORY)
        self.last_seen, self.watts = time, self.watts + weight * (watts - self.watts)
        self.signature = [own + weight * (part - own) for own, part in zip(self.signature, signature, strict=True)]

    def learn_run(self, double start, double seconds, double wh):
        self.add_run(start, seconds)
        self.runs, self.energy_wh, self.first_run = self.runs + 1, self.energy_wh + wh, self.first_run or start
        cdef list ordered = sorted([run.seconds for run in self.latest[:self.kept]])
        cdef int k
        self.usual_s = (ordered[(self.kept - 1) // 2] + ordered[self.kept // 2]) / 2
        if self.role == "cold":
            rests = [self.latest[k + 1].start - self.latest[k].start - self.latest[k].seconds for k in range(self.kept - 1)]
            self.short_rest_s = sorted(rests)[len(rests) // 4] if rests else 0
        self.duty += (min(3600 * wh / seconds / max(self.watts, 1.0), 1.0) - self.duty) / min(self.runs, <int64_t>MAX_RUNS)

    def move(self, double seconds):
        self.last_seen, self.first_run = self.last_seen + seconds, self.first_run and self.first_run + seconds
        for k in range(self.kept):
            self.latest[k].start += seconds

    def learn_pulse(self, double seconds):
        self.pulse_s = pow(self.pulse_s, 0.8) * pow(seconds, 0.2) if self.pulse_s else seconds

    cpdef bint takes(self, double seconds):
        if self.role != "plain" or (self.kind and self.usual_s < 2 * BRIEF and seconds > 4 * BRIEF):
            return False  # a few slow boils must not make a kettle of whatever runs for an hour
        return not self.pulse_s or are_as_long(seconds, self.pulse_s)


cpdef bint are_as_long(double seconds, double usual):
    """Brief and long uses of one size are different appliances."""
    return (seconds < BRIEF) == (usual < BRIEF) or 0.6 * usual < seconds < 1.6 * usual


cdef inline double distance_between(list first, list second):
    return fabs(<double>first[0] - <double>second[0]) if len(first) == len(second) == 1 else dist(first, second)


def changed(dict groups not None):
    cdef Group group
    return [group for group in groups.values() if group.has_changed()]


def within(dict groups not None, Group group not None, double reach):
    cdef Group other
    return [
        other for other in groups.values()
        if other.channel == group.channel and other is not group and distance_between(other.signature, group.signature) < reach
    ]


def best_fit(dict groups not None, int channel, list signature not None, double size, double reach, bint is_vague, seconds):
    # A vague step is a lower bound, so it may belong to something up to twice its size.
    cdef double active = signature[0], low = active - WIDER * reach, high = active + (size if is_vague else WIDER * reach)
    cdef double distance, score, least = INFINITY
    cdef Group group, best = None
    for group in groups.values():
        active = group.signature[0]
        if not low < active < high or group.channel != channel or not (seconds is None or group.takes(seconds)):
            continue
        distance = distance_between(group.signature, signature)
        distance /= max(reach, VAGUE_REACH * size) if is_vague and active > size else reach
        if distance < (WIDER if group.count >= SURE and not channel else 1):
            score = distance * distance - (0 if channel else FAME * log(1 + group.count))
            if score < least:
                best, least = group, score
    return least, best
