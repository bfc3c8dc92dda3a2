"""Tables in and out: data from CSV files and workbooks, and answers as tables. None of it needs the solver."""
