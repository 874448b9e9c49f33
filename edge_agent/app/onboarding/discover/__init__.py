"""Finds the power meters on an MQTT broker, and works out the settings that read them.

The modules run in this order:

1. `listening` subscribes to the broker and wakes any Victron system, and `survey` records every value that is seen.
2. `quantities` decides which of those values are power, and in what unit. It uses the meanings of their names
   (`names`, `words`), the text beside them (`neighbours`) and Home Assistant's discovery messages (`configs`).
3. `grouping` adds up phases and directions, and `roles` decides whether a sum is the grid, solar or something else.
4. `findings` makes a `candidate` of each sum, and ranks the candidates.
5. `recipes` gives the settings for each candidate, and `formatting` writes them as flags or TOML.
"""
