"""One writer for any result that can be described as headline figures, tables and charts.

A result describes itself as a `ResultDocument`. `text`, `page` and `sheets` lay that out for a terminal, a
browser and a spreadsheet, and `writing` chooses among them and adds JSON, CSV and Parquet.
"""
