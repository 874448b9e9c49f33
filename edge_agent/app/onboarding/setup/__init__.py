"""The parts of `edge-agent setup`, which goes from an address to a settings file.

`backends` finds the candidate meters, `kettle` tests them, and `settings_file` writes the result.
"""
