"""Runs the `edge-agent` command as `python -m edge_agent`."""

from edge_agent.app.cli import main

if __name__ == "__main__":
    main()
