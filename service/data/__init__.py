"""Data files, CSV and workbooks, as the parameters and sets of a problem."""
