"""Prints the pip requirements that Home Assistant needs to start with its MQTT and Energy integrations.

`make home-assistant` runs this with Home Assistant's own Python, and installs the result.
"""

import json
from pathlib import Path

from homeassistant import bootstrap, components

VOICE_REQUIREMENTS = ("pymicro-vad", "pyspeex-noise")  # left out, because they would need a compiler


def requirements_of(integrations):
    """Return the requirements of these integrations, and of all that they depend on."""
    pending = list(integrations)
    visited = set()
    requirements = set()
    while pending:
        name = pending.pop()
        if name in visited:
            continue
        visited.add(name)
        manifest = json.loads((Path(components.__file__).parent / name / "manifest.json").read_text())
        pending += manifest.get("dependencies", ())
        pending += manifest.get("after_dependencies", ())
        requirements.update(manifest.get("requirements", ()))
    return requirements


INTEGRATIONS = [*bootstrap.DEFAULT_INTEGRATIONS, *bootstrap.CORE_INTEGRATIONS, "energy", "mqtt"]
for requirement in sorted(requirements_of(INTEGRATIONS)):
    if not requirement.startswith(VOICE_REQUIREMENTS):
        print(requirement)
