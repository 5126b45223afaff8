"""When and where trapping happened: one schedule for closed, spatial and open studies.

`schedule.py` has the `Schedule`, and `stated.py` chooses where it comes from: an occasions table (`listed.py`), the
traps' dates (`trap_table.py`, `usage.py` and `traps.py`), or n_occasions. Failing those, it is inferred from a log's
numbers (`inferred.py`) or dates (`inferred_dates.py`).

The filters act on it (`visits.py`), and other files add their columns (`described.py`). An open study's `periods.py`
and `intervals.py` are read from it, with the help of `period_names.py` and `restarts.py`.
"""
