"""The data that `edge-agent demo` replays: a bundled recording of a real home, and two generated meters."""
