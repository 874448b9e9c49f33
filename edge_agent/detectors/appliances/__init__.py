"""The appliance tracker, which turns switchings into appliances, their runs and their kinds.

`events` assigns each switching to a group of similar steps (`groups`), and pairs each switch-off with its switch-on
(`circuit`). `runs` joins those pairs into runs, with rules for fridges (`cold`) and for washing programmes
(`programmes`), and `kinds` names them. `detector` connects all this to the pipeline.
"""
