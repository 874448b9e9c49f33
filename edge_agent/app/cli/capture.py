"""The commands for taking live waveforms from a sound card: `calibrate` and `capture`."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import click
import numpy as np
from numpy.typing import NDArray

from edge_agent.app.cli.loop import run_async, until_stopped
from edge_agent.app.cli.options import (
    PATH,
    broker_option,
    examples,
    option,
    sample_options,
    scale_options,
    settings_options,
)
from edge_agent.app.cli.output import print_notice
from edge_agent.app.loading import load_settings
from edge_agent.formats.files.options import ReadOptions
from edge_agent.model.errors import InputError
from edge_agent.model.names import validated_topic_level
from edge_agent.model.readings import Floats

STANDARD_INPUT = Path("-")
# The start of both examples: it pipes a stereo sound card into the next line.
ARECORD = "arecord -D hw:1 -t raw -f S16_LE -c 2 -r 48000 |\n      "


@click.command(
    epilog=examples(
        {
            "Publish from a sound card, with the options that calibrate printed": (
                f"{ARECORD}edge-agent capture --rate 48000 --channels=i,v \\\n"
                "      --voltage-scale 517.1 --current-scale -83.02"
            )
        }
    )
)
@option("--meter", default="home", metavar="ID", help="The name to give the meter.")
@broker_option
@sample_options
@scale_options
@settings_options
def capture(broker: str | None, config: Path | None, setting_overrides: list[str], **read_options: Any) -> None:
    """Publish live waveforms from standard input to a broker.

    The input is raw samples or a WAV stream. The command runs until the input ends.
    """
    from edge_agent.analysis.detection import has_voltage_scale
    from edge_agent.app.capture.publisher import FramePublisher
    from edge_agent.formats.files.waveforms.piped import Pipe
    from edge_agent.formats.files.waveforms.reader import WaveformFile

    options = ReadOptions(**read_options)
    settings = load_settings(config, setting_overrides, flag_overrides={"broker.url": broker})
    validated_topic_level(read_options["meter"])  # raises an error if the name cannot be part of a topic
    pipe = Pipe(STANDARD_INPUT)
    waveform = WaveformFile([pipe.path], options, piped=pipe.source(options))  # the path serves only as a name
    topic = settings.topics.input(waveform.meter, "waveform")
    print_notice(f"publishing {waveform.rate:,g} Hz on {topic}")
    # This yields a frame as soon as its samples have been read. It refuses a voltage that is too small to be the mains,
    # unless the agent's settings will scale it.
    frames = waveform.stretches(check_volts=not has_voltage_scale(settings, waveform.meter))
    publisher = FramePublisher(frames, topic, on_notice=print_notice)
    run_async(until_stopped(publisher.run(settings.broker)))


@click.command(
    epilog=examples({"Calibrate with a 2,200 W kettle": f"{ARECORD}edge-agent calibrate --rate 48000 --watts 2200"})
)
@click.argument("file", type=PATH, default="-")
@option(
    "--watts",
    type=click.FloatRange(10, 1e6),
    required=True,
    help="The power of the load that you switch, from its label or a plug-in meter.",
)
@option(
    "--volts",
    type=click.FloatRange(1, 1e6),
    help="The supply's RMS voltage. The default is 230 at 50 Hz, and 120 at 60 Hz.",
)
@option("--seconds", type=click.FloatRange(2, 120), default=20, help="How many seconds of samples to use.")
@sample_options
def calibrate(file: Path, watts: float, volts: float | None, seconds: float, **read_options: Any) -> None:
    """Find a sound card's scales and channels, using a kettle.

    Switch a kettle or heater on or off while this reads samples from FILE, by default standard input. It prints the
    options to give to `capture` or `detect`.
    """
    from edge_agent.app.capture import calibration
    from edge_agent.formats.files.waveforms.piped import Pipe, is_pipe
    from edge_agent.formats.files.waveforms.reader import open_source
    from edge_agent.formats.native.frames import MAX_RATE_HZ, MIN_RATE_HZ

    options = ReadOptions(**read_options)
    source = Pipe(file).source(options) if is_pipe(file) else open_source(file, options)
    if not MIN_RATE_HZ <= source.rate <= MAX_RATE_HZ:
        raise InputError(f"the rate must be {MIN_RATE_HZ:,} to {MAX_RATE_HZ:,} Hz, not {source.rate:g}; give --rate")
    if is_pipe(file):
        print_notice(f"listening for {seconds:g} s: count to three, then switch the load on")
    samples = _read_samples(source.blocks, seconds * source.rate)
    result = calibration.calibrate(samples, source.rate, watts, volts)

    print_notice(f"the load was switched after {result.switched_at_s:.1f} s")
    for remark in result.remarks:
        print_notice(remark)
    flags = [f"--channels={','.join(result.channel_roles)}"]
    if result.voltage_scale:
        flags.append(f"--voltage-scale {result.voltage_scale:.5g}")
    flags.append(f"--current-scale {result.current_scale:.5g}")
    print(*flags)


def _read_samples(blocks: Iterable[NDArray[Any]], min_count: float) -> Floats:
    """Join arrays of samples, with one column per channel, until there are `min_count` rows or the input ends."""
    blocks_read = []
    count = 0
    for block in blocks:
        blocks_read.append(block)
        count += len(block)
        if count >= min_count:
            break
    if not blocks_read:
        return np.empty((0, 1))
    return np.concatenate(blocks_read, dtype=float)
