"""Files to readings.

A power file goes through steps that each decide one thing on evidence, and `power` joins them:

    tables                              cells
    header, time_columns, label_columns what each column is
    records, quality, spool             times and numbers, in order
    selection, columns                  import and export
    units, quantities                   watts
    spacing                             starts or ends, and how long a reading holds

The words that they know are in `vocabulary`. `waveforms` reads samples.
"""
