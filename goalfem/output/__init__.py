"""Everything that is printed or written: tables, plots, fields, pictures and reports."""
