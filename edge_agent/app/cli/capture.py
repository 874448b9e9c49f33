"""`capture` and `calibrate`."""

from pathlib import Path
from typing import Any

import click

from edge_agent.app.cli.loop import run_async, until_stopped
from edge_agent.app.cli.options import PATH, broker_option, option, sample_options, scale_options, settings_options
from edge_agent.app.cli.output import say
from edge_agent.app.loading import load_settings
from edge_agent.formats.files.options import ReadOptions
from edge_agent.model.errors import InputError
from edge_agent.model.names import check_level


@click.command()
@option("--meter", default="home", metavar="ID", help="The meter's name.")
@broker_option
@sample_options
@scale_options
@settings_options
def capture(broker: str | None, config: Path | None, assignments: list[str], **reading: Any) -> None:
    """Publish live samples from standard input, raw or as WAV, for as long as they come."""
    from edge_agent.analysis.detection import scales_volts
    from edge_agent.app.capture.publisher import Publisher
    from edge_agent.formats.files.waveforms.piped import Pipe
    from edge_agent.formats.files.waveforms.reader import WaveformFile

    options, settings = ReadOptions(**reading), load_settings(config, assignments, {"broker.url": broker})
    check_level(reading["meter"])
    pipe = Pipe(Path("-"))
    card = WaveformFile([pipe.path], options, pipe.source(options))
    topic = settings.topics.input(card.meter, "waveform")
    say(f"publishing {card.rate:,g} Hz on {topic}")
    frames = card.stretches(check_volts=not scales_volts(settings, card.meter))
    run_async(until_stopped(Publisher(frames, topic, say).run(settings.broker)))


@click.command()
@click.argument("file", type=PATH, default="-")
@option("--watts", type=click.FloatRange(10, 1e6), required=True, help="The load's, from its label or a plug meter.")
@option("--volts", type=click.FloatRange(1, 1e6), help="The supply's; by default 230 at 50 Hz, and 120 at 60 Hz.")
@option("--seconds", type=click.FloatRange(2, 120), default=20, help="How long to listen.")
@sample_options
def calibrate(file: Path, watts: float, volts: float | None, seconds: float, **reading: Any) -> None:
    """Find the scales, polarity and channels from a kettle that is switched on, and print them as options."""
    import numpy as np

    from edge_agent.app.capture import calibration
    from edge_agent.formats.files.waveforms.piped import Pipe, is_pipe
    from edge_agent.formats.files.waveforms.reader import open_source
    from edge_agent.formats.native.frames import MAX_RATE_HZ, MIN_RATE_HZ

    options, blocks, count = ReadOptions(**reading), [], 0
    source = Pipe(file).source(options) if is_pipe(file) else open_source(file, options)
    if not MIN_RATE_HZ <= source.rate <= MAX_RATE_HZ:
        raise InputError(f"the rate must be {MIN_RATE_HZ:,} to {MAX_RATE_HZ:,} Hz, not {source.rate:g}; give --rate")
    if is_pipe(file):
        say(f"listening for {seconds:g} s: count to three, then switch the load on")
    for block in source.blocks:
        blocks.append(block)
        if (count := count + len(block)) >= seconds * source.rate:
            break
    found = calibration.calibrate(np.concatenate(blocks or [np.empty((0, 1))], dtype=float), source.rate, watts, volts)
    say("\n".join([f"the load was switched after {found.at_s:.1f} s", *found.remarks]))
    voltage = f" --voltage-scale {found.voltage_scale:.5g}" if found.voltage_scale else ""
    print(f"--channels={','.join(found.roles)}{voltage} --current-scale {found.current_scale:.5g}")
