"""The second stage of reading a power file: takes a table's first rows, and decides what each column holds.

`header.find_layout` is the entry point, and its result is a `layout.Layout`. It finds the header, and then calls
`time_columns` and `label_columns`. `power_columns` later chooses which of the value columns make up a meter's power.
`late_labels` searches the whole file for a label column that the first rows did not reveal.
`names` matches the column names that a user gives in options.
"""
