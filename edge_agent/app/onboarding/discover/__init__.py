"""Works out what on a broker is power, and what reads it.

`survey` keeps every value that was heard, `words` reads its name, `quantities` decides whether it is
power, `findings` adds those up into meters, and `recipes` gives the settings for one.
"""
