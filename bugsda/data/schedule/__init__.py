"""When and where trapping happened: one schedule for closed, spatial and open studies.

`table.py` is the schedule. It is listed by an occasions table (`listed.py`), given by the traps' dates (`traps.py`
and `usage.py`) or by n_occasions, or else inferred from a log (`inferred.py`). The filters act on it (`visits.py`),
other files add their columns (`described.py`), and an open study's `periods.py` and `intervals.py` are read from it.
"""
