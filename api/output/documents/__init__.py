"""The layouts of any result that has described itself as a `ResultDocument`.

`text`, `page` and `sheets` lay it out for a terminal, a browser and a spreadsheet.
"""
