"""`qso ui`: a local web page for the studies, experiments and runs in one folder."""
