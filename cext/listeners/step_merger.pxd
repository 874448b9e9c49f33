"""Declares StepMerger, which joins the parts of one switching, and the CandidateStep struct that it takes."""

cimport cython


cdef struct CandidateStep:
    # A step in power that has not been reported yet. Times are epoch seconds.
    double start
    double end
    double decided  # the time of the reading that settled its size
    double level_before  # watts
    double change  # watts; negative for a fall
    double noise  # watts
    double energy  # the meter's cumulative watt-seconds at `start`
    double idle_s  # seconds in which the load was off, although a slow meter's mean shows some of it
    bint is_partial  # it may be too small, as one level is a single slow reading that can average on and off
    bint is_ramp  # it took several readings, or ended on a level that was not yet steady


@cython.final
cdef class StepMerger:
    cdef double cadence  # the meter's usual seconds between readings
    cdef bint is_slow  # the step finder treats the readings as slow
    cdef CandidateStep pending  # there is none if its change is 0
    cdef double reported_energy  # the cumulative watt-seconds at the last reported step

    # Recent small steps. The count and the sum decay with time.
    cdef double small_step_count
    cdef double small_step_watts
    cdef double small_step_time  # when the last one started

    cdef list add(self, const CandidateStep* step, double min_watts)
    cdef list flush(self)
    cdef double deadline(self) noexcept
    cdef dict save(self)
    cdef restore(self, dict state)

    # Private.
    cdef bint may_continue(self, const CandidateStep* step) noexcept
    cdef bint ends_inrush(self, const CandidateStep* fall, double min_watts) noexcept
    cdef bint is_next_stage(self, const CandidateStep* step) noexcept
    cdef void extend_pending(self, const CandidateStep* step) noexcept
    cdef list finish(self, const CandidateStep* step)
    cdef bint record_and_should_suppress(self, const CandidateStep* step) noexcept
    cdef bint is_rapid(self) noexcept

    cdef inline void set_cadence(self, double cadence, bint is_slow) noexcept:
        self.cadence = cadence
        self.is_slow = is_slow

    cdef inline bint has_pending(self) noexcept:
        return self.pending.change != 0

    cdef inline void clear_pending(self) noexcept:
        self.pending.change = 0

    cdef inline void reset(self) noexcept:
        """Discard the pending step, and forget the recent small steps."""
        self.clear_pending()
        self.small_step_count = 0


cdef dict step_to_dict(const CandidateStep* step)
cdef CandidateStep step_from_dict(stored) except *
cdef int check_energy(double watt_seconds) except -1
