"""Computes the house's own load: the grid's power plus that of solar panels and a battery.

This is the second stage in the path of a reading: Timeline -> HouseLoad -> MinuteGrid -> listeners. Grid readings come
from Timeline in time order, and MinuteGrid averages the load into minutes for the detectors. A stream is the series of
samples from solar or from the battery, which come through `add_stream`. Import, production and discharge are positive.

In a home with no solar, battery or export, a reading goes straight on. Otherwise it is queued, and then:

1. It waits until the streams have passed its time, or are overdue.
2. It is joined: their power at its time is added, so a grid at -1200 W and solar at 1500 W give a load of 300 W. A fast
   stream is interpolated, a slow one holds its last sample, and one that has stopped reporting adds 0 W.
3. If the sum is uncertain, it waits for LOOKAHEAD (two) more readings and goes through the ramp filter. That keeps
   passing clouds from looking like steps: the sudden changes of load by which appliances are detected.
4. It is passed on to MinuteGrid.

A house cannot use negative power, so a negative sum, called "export" below, shows generation that no stream measures.
The load is then too low by an unknown amount. The ExportMonitor assumes such unmeasured generation:

- for between minutes and hours after any export;
- for weeks around the same time of day, once there has been enough export to confirm it;
- for some hours after a stream is lost, which means that it stops while delivering power.

That holds only while the same streams are reporting, so each call to the monitor names them. For example, export that
was seen before the inverter began to report says nothing about the load once its power is added.

Some readings are the mean power of a waveform (sampled voltage and current), whose steps another detector finds.
A cadence is the usual number of seconds between readings. Findings, such as warnings and whatever the listeners detect,
are appended to the list `found`, or handed to the callback `dispatch` as a list.
"""

cimport cython
from libc.math cimport hypot
from ..checks cimport check_reading
from .exports cimport ExportMonitor
from .grid cimport LoadReading, MinuteGrid
from .joined cimport JoinedReading
from .ramp_filter cimport LOOKAHEAD, RampFilter
from .stream cimport SupplyStream

from edge_agent.model import readings
from edge_agent.model.findings import PendingWarning

cdef enum:
    MAX_QUEUED = 20_000  # limits memory; a full queue no longer waits for the streams
    MESSAGES_WAITED = 2  # a batch of grid readings may come just before another stream's batch for the same time

cdef enum:  # The bits of a mask of streams. It is part of stored state.
    NO_STREAMS = 0
    SOLAR_BIT = 1
    BATTERY_BIT = 2

cdef double MAX_STEP_CADENCE_S = readings.MAX_STEP_CADENCE_S  # steps are not sought in slower readings

# The queue is emptied when the grid meter has been silent for longer than both of these.
cdef double SILENCE_CADENCES = 2.5
cdef double MIN_SILENCE_S = 3

# The house's load counts as export if it is further below zero than both of these.
cdef double MIN_EXPORT_WATTS = 25
cdef double EXPORT_UNCERTAINTIES = 6

cdef double MAX_EXPORT_S_PER_READING = 300  # so that a single slow reading cannot confirm export
cdef double BEFORE_EXPORT_S = 3 * 3600  # when export is confirmed, the sun has already lowered the import for this long

# If a stream's last sample stands in for its value, and is more uncertain than this, its supply counts as unmeasured.
cdef double COARSE_UNCERTAINTY_WATTS = 30
cdef double EXACT_UNCERTAINTY_WATTS = 0.5  # a reading with no more uncertainty than this needs no ramp filter


@cython.final
cdef class HouseLoad:
    """Joins grid readings with solar and battery streams by time, and passes their sum on to a MinuteGrid.

    With `may_export`, a negative load is taken as a sign of unmeasured generation. The other fields, which are
    declared in house_load.pxd, are:

        solar, battery     a SupplyStream each, or None until its first sample
        queue              the waiting readings, oldest first; the join fills in the rest of each JoinedReading
        joined_count       how many readings at the front of the queue have been joined
        joined_time        the time of the last joined reading, or 0 if there is none
        joined_grid_watts  the grid's power in that reading
        message_count      how many messages have brought new grid readings
        was_filtered       the last reading that was passed on went through the ramp filter
        ramp_filter        its `load` is the last reading's watts without cloud ramps, and its `drift` is the part of
                           that value's change that must not count as a step
    """

    def __cinit__(self, MinuteGrid minute_grid not None, bint may_export):
        self.minute_grid = minute_grid
        self.may_export = may_export
        self.ramp_filter = RampFilter()
        self.export_monitor = ExportMonitor()
        self.queue = []

    @property
    def has_streams(self):
        """Whether any solar or battery sample has been received."""
        return self.solar is not None or self.battery is not None

    @property
    def queue_length(self):
        """The number of grid readings that are waiting."""
        return len(self.queue)

    @property
    def silence_timeout_s(self):
        """The seconds without a grid reading after which the queue should be emptied; 0 if it is empty."""
        cdef SupplyStream stream
        cdef JoinedReading waiting
        if not self.queue:
            return 0
        cdef double cadence_s = min(self.minute_grid.cadence.seconds, MAX_STEP_CADENCE_S)
        cdef double seconds = max(MIN_SILENCE_S, SILENCE_CADENCES * cadence_s)
        if self.joined_count < len(self.queue):
            waiting = self.queue[self.joined_count]
            for stream in (self.solar, self.battery):
                if stream is not None:
                    seconds = max(seconds, stream.max_wait_s_for(waiting.time, waiting.time - self.joined_time))
        return seconds

    def add_stream(self, bint is_battery, times, watts, bint redelivered):
        """Buffer solar or battery samples, and return how many were dropped as late or duplicate.

        `redelivered` means that the broker may have sent them before, so an old time is not a clock that was set back.
        """
        for time, power in zip(times, watts, strict=True):
            check_reading(time, power)
        cdef SupplyStream stream = self.battery if is_battery else self.solar
        if stream is None:
            stream = SupplyStream()
        cdef Py_ssize_t dropped = 0
        for time, power in zip(times, watts):
            if not stream.add(time, power, self.joined_time, redelivered):
                dropped += 1
        if stream.is_empty():
            return dropped
        if is_battery:
            self.battery = stream
        else:
            self.solar = stream
        return dropped

    def release_ready(self, dispatch):
        """Pass on the queued readings that have nothing more to wait for."""
        self.release(dispatch, force=False)

    def release_all(self, dispatch):
        """Pass on all queued readings, with whatever solar and battery samples have come so far."""
        self.release(dispatch, force=True)

    cdef int release(self, dispatch, bint force) except -1:
        """Pass on queued readings, and dispatch the findings of each before the next. With `force`, none waits."""
        cdef list found = []
        cdef bint has_passed_on
        while True:
            has_passed_on = self.pass_on_next(force, found)
            if found:
                dispatch(found)
                found = []
            elif not has_passed_on:
                return 0

    cdef int add(self, double time, double watts, int continuity, bint is_from_waveform, list found) except -1:
        """Take a grid reading. If it is queued, the caller must then call `release_ready`.

        `continuity` says whether readings may have been lost before it, and is only passed on.
        """
        cdef LoadReading load
        if self.can_skip_queue(time, watts):
            self.joined_time = time
            self.joined_grid_watts = watts
            self.ramp_filter.bypass(watts)  # the filter is already reset, and only needs to know the load
            load = LoadReading(
                time=time,
                watts=watts,
                solar=0,
                battery=0,
                continuity=continuity,
                watts_without_cloud_ramps=watts,
                drift_watts=0,
                uncertainty_watts=0,
                is_from_waveform=is_from_waveform,
                has_unmeasured_supply=False,
            )
            return self.minute_grid.add(&load, found)

        cdef JoinedReading reading = JoinedReading.__new__(JoinedReading)
        reading.time = time
        reading.grid = watts
        reading.continuity = continuity
        reading.is_from_waveform = is_from_waveform
        reading.message_number = self.message_count
        self.queue.append(reading)
        return 0

    cdef inline bint can_skip_queue(self, double time, double watts) noexcept:
        """Return whether a grid reading is the house's exact load, and nothing is left to do for earlier readings."""
        if self.solar is not None or self.battery is not None or self.has_queued_readings() or self.was_filtered:
            return False
        return watts >= -MIN_EXPORT_WATTS and not self.export_monitor.has_unmeasured_generation(time, NO_STREAMS)

    cdef void count_grid_message(self) noexcept:
        """Count a finished message of grid readings. A reading waits for a stream through MESSAGES_WAITED of them."""
        self.message_count += 1

    cdef int set_clock_back(self, double time) except -1:
        """Prepare for a next grid reading with this earlier time. The queue must be empty."""
        self.joined_time = 0
        return self.minute_grid.set_clock_back(time)

    cdef bint pass_on_next(self, bint force, list found) except -1:
        """Join readings until the oldest can be passed on, and pass it on. Return False if it must wait."""
        cdef JoinedReading reading
        while not self.can_pass_on(force):
            if self.joined_count == len(self.queue):
                return False
            reading = self.queue[self.joined_count]
            if not force and (self.must_wait(reading, self.solar) or self.must_wait(reading, self.battery)):
                return False
            self.join(reading, found)
        self.pass_on(found)
        return True

    cdef bint can_pass_on(self, bint force) noexcept:
        """Return whether the oldest reading is joined, as are the later ones that the ramp filter needs for it."""
        if self.joined_count == 0:
            return False
        if self.joined_count > LOOKAHEAD or not self.needs_filter(<JoinedReading>self.queue[0]):
            return True
        return force and self.joined_count == len(self.queue)

    cdef int pass_on(self, list found) except -1:
        """Take the oldest reading from the queue, filter it if it is uncertain, and give it to the MinuteGrid."""
        cdef JoinedReading reading = self.queue[0]
        cdef bint is_filtered = self.needs_filter(reading)
        cdef double uncertainty_watts = 0
        if is_filtered:
            self.ramp_filter.update(reading, self.lookahead(1), self.lookahead(2))
            uncertainty_watts = self.uncertainty_after_filter(reading)
        else:
            self.ramp_filter.reset(load=reading.house_watts(), drift=self.drift_to_exact(reading))
        self.was_filtered = is_filtered
        del self.queue[0]
        self.joined_count -= 1

        cdef LoadReading load = LoadReading(
            time=reading.time,
            watts=reading.house_watts(),
            solar=reading.solar,
            battery=reading.battery,
            continuity=reading.continuity,
            watts_without_cloud_ramps=self.ramp_filter.load,
            drift_watts=self.ramp_filter.drift,
            uncertainty_watts=uncertainty_watts,
            is_from_waveform=reading.is_from_waveform,
            has_unmeasured_supply=reading.has_unmeasured_generation or reading.is_coarse,
        )
        return self.minute_grid.add(&load, found)

    cdef inline double uncertainty_after_filter(self, JoinedReading reading) noexcept:
        """Return the likely error in watts of a filtered reading. It is never 0, which means an unfiltered reading."""
        if reading.has_unmeasured_generation:  # the only clue is the roughness: how erratic the recent changes were
            return max(self.ramp_filter.roughness, EXACT_UNCERTAINTY_WATTS)
        return max(reading.uncertainty_watts, EXACT_UNCERTAINTY_WATTS)

    cdef inline double drift_to_exact(self, JoinedReading reading) noexcept:
        """Return the drift at an unfiltered reading: the watts of the load's change that must not count as a step.

        Only `reading.change`, the change that the meters measured, may be a step. The rest comes from a stream starting
        or stopping, or from the filter's estimate giving way to the exact value. For example, if the estimate was 310 W
        and a change of 1000 W leads to a load of 1300 W, the drift is -10 W.
        """
        if not (self.was_filtered or self.can_show_steps()):
            return 0  # no steps are being sought
        return reading.house_watts() - self.ramp_filter.load - reading.change

    cdef inline bint needs_filter(self, JoinedReading reading) noexcept:
        """Return whether a joined reading is uncertain, and the listeners will search it for steps."""
        if reading.is_from_waveform or not self.can_show_steps():
            return False
        return reading.has_unmeasured_generation or reading.uncertainty_watts > EXACT_UNCERTAINTY_WATTS

    cdef inline bint can_show_steps(self) noexcept:
        """Return whether the grid meter reports often enough for steps to be detected.

        A few long pauses raise the cadence, but the meter still `is_fast` if most of its intervals are short.
        """
        return self.minute_grid.cadence.is_fast or self.minute_grid.cadence.seconds <= MAX_STEP_CADENCE_S

    cdef JoinedReading lookahead(self, Py_ssize_t index):
        """Return a later reading in the queue, or None if it is not joined or is too long after the oldest."""
        if index >= self.joined_count:
            return None
        cdef JoinedReading oldest = self.queue[0]
        cdef JoinedReading later = self.queue[index]
        return later if later.time - oldest.time <= index * MAX_STEP_CADENCE_S else None

    cdef bint must_wait(self, JoinedReading reading, SupplyStream stream) noexcept:
        """Return whether a reading needs samples of this stream that have not come, and are not yet overdue."""
        cdef double grid_interval_s = reading.time - self.joined_time
        if stream is None or not stream.expects_samples_for(reading.time, grid_interval_s):
            return False
        if len(self.queue) >= MAX_QUEUED:
            return False
        cdef JoinedReading newest = <JoinedReading>self.queue[len(self.queue) - 1]
        if newest.message_number - reading.message_number < MESSAGES_WAITED:
            return True
        return newest.time - reading.time <= stream.max_wait_s_for(reading.time, grid_interval_s)

    cdef int join(self, JoinedReading reading, list found) except -1:
        """Fill in the solar and battery power at a reading's time, and decide whether some supply is unmeasured."""
        cdef int streams_before = self.reporting_streams()
        reading.change = reading.grid - self.joined_grid_watts if self.joined_time else 0
        if self.solar is not None:
            self.join_stream(self.solar, reading)
            reading.solar = self.solar.value
        if self.battery is not None:
            self.join_stream(self.battery, reading)
            reading.battery = self.battery.value
        # Each stream learns its time offset from the grid meter. That needs the change with both streams in it.
        if self.solar is not None:
            self.solar.learn_alignment(reading.change)
        if self.battery is not None:
            self.battery.learn_alignment(reading.change)
        reading.streams_changed = self.reporting_streams() != streams_before  # the ramp filter then relearns the level
        self.check_unmeasured_generation(reading, found)

        self.joined_time = reading.time
        self.joined_grid_watts = reading.grid
        self.joined_count += 1
        return 0

    cdef int join_stream(self, SupplyStream stream, JoinedReading reading) except -1:
        """Have a stream estimate its watts (`value`) at a reading's time, and add their change and error to it."""
        stream.advance_to(reading.time, grid_interval_s=reading.time - self.joined_time)
        reading.change += stream.change
        reading.uncertainty_watts = hypot(reading.uncertainty_watts, stream.uncertainty_watts)
        if stream.is_held:  # its value is not interpolated
            reading.is_coarse |= stream.uncertainty_watts > COARSE_UNCERTAINTY_WATTS
        else:
            # A cloud can pass between two samples, so the ramp filter needs to know how far apart they are.
            reading.stream_cadence = max(reading.stream_cadence, stream.cadence)
        return 0

    cdef int check_unmeasured_generation(self, JoinedReading reading, list found) except -1:
        """Give the ExportMonitor any lost stream or export at a reading, and mark the reading with its verdict."""
        cdef int streams = self.reporting_streams()
        cdef bint is_solar_lost = self.solar is not None and self.solar.is_just_lost
        cdef bint is_battery_lost = self.battery is not None and self.battery.is_just_lost
        if is_solar_lost or is_battery_lost:
            self.export_monitor.add_lost_stream(reading.time, streams)
            found.append(PendingWarning(reading.time, "source_silent"))
        if not self.may_export:
            return 0
        if not reading.is_from_waveform:  # a waveform's power is not taken as evidence, but earlier evidence applies
            self.check_export(reading, streams, found)
        reading.has_unmeasured_generation = self.export_monitor.has_unmeasured_generation(reading.time, streams)
        return 0

    cdef int check_export(self, JoinedReading reading, int streams, list found) except -1:
        """Record a clearly negative load as export, and warn when export is first confirmed."""
        cdef double margin_watts = max(MIN_EXPORT_WATTS, EXPORT_UNCERTAINTIES * reading.uncertainty_watts)
        cdef bint is_export = reading.house_watts() < -margin_watts
        cdef double seconds = 0
        if not is_export:
            return 0
        if self.joined_time > 0:
            seconds = min(reading.time - self.joined_time, self.minute_grid.cadence.seconds, MAX_EXPORT_S_PER_READING)
        cdef bint is_first_confirmation = self.export_monitor.add_export(reading.time, seconds, streams)
        if is_first_confirmation:
            found.append(PendingWarning(reading.time, "unmeasured_supply"))
            self.minute_grid.report_unmeasured_supply(since=max(reading.time - BEFORE_EXPORT_S, 0.0))
        return 0

    cdef int reporting_streams(self) noexcept:
        """Return the bit mask of the streams that had a recent sample at the last join."""
        cdef int streams = NO_STREAMS
        if self.solar is not None and self.solar.is_reporting:
            streams |= SOLAR_BIT
        if self.battery is not None and self.battery.is_reporting:
            streams |= BATTERY_BIT
        return streams

    def save(self):
        """Return the state to store. It leaves out the MinuteGrid, which is saved with the Timeline."""
        cdef JoinedReading reading
        queue = []
        for index, reading in enumerate(self.queue):
            queue.append(reading.save(self.message_count, is_joined=index < self.joined_count))
        # The keys are frozen for compatibility with stored state, so some differ from the fields' names.
        return {
            "solar": None if self.solar is None else self.solar.save(),
            "battery": None if self.battery is None else self.battery.save(),
            "steadier": self.ramp_filter.save(),
            "exports": self.export_monitor.save() if self.export_monitor.has_state() else None,
            "waiting": queue,
            "time": self.joined_time,
            "watts": self.joined_grid_watts,
            "was_steadied": self.was_filtered,
        }

    def restore(self, dict state not None):
        """Load the state that `save` returned."""
        check_reading(state["time"], state["watts"])
        self.joined_time = state["time"]
        self.joined_grid_watts = state["watts"]
        self.was_filtered = state["was_steadied"]
        self.solar = restored_stream(state["solar"])
        self.battery = restored_stream(state["battery"])
        self.ramp_filter.restore(state["steadier"])
        if state["exports"] is not None:
            self.export_monitor.restore(state["exports"])

        cdef JoinedReading reading
        cdef bint is_joined
        self.queue = []
        self.joined_count = 0
        self.message_count = 0
        for stored in state["waiting"][:MAX_QUEUED]:
            # Only a joined reading is stored with its solar power, and the joined readings come first.
            is_joined = "solar" in stored and self.joined_count == len(self.queue)
            reading = JoinedReading()
            reading.restore(stored, is_joined)
            self.queue.append(reading)
            if is_joined:
                self.joined_count += 1


cdef SupplyStream restored_stream(state):
    """Return the stream with this stored state, or None if the state is None."""
    if state is None:
        return None
    cdef SupplyStream stream = SupplyStream()
    stream.restore(state)
    return stream
