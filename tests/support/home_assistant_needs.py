"""Prints what Home Assistant's own start, MQTT and the Energy dashboard need. Run it with Home Assistant's Python."""

import json
from pathlib import Path

from homeassistant import bootstrap, components

VOICE_ONLY = ("pymicro-vad", "pyspeex-noise")  # these would need a compiler

waiting = [*bootstrap.DEFAULT_INTEGRATIONS, *bootstrap.CORE_INTEGRATIONS, "energy", "mqtt"]
seen, needed = set(), set()
while waiting:
    if (name := waiting.pop()) not in seen:
        seen.add(name)
        manifest = json.loads((Path(components.__file__).parent / name / "manifest.json").read_text())
        waiting += [*manifest.get("dependencies", ()), *manifest.get("after_dependencies", ())]
        needed.update(manifest.get("requirements", ()))
print(*sorted(each for each in needed if not each.startswith(VOICE_ONLY)), sep="\n")
