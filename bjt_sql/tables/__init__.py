"""Reading and writing single tables: in a database, a file, a folder of files or a data frame.

A *Relation* (`relations.py`, where to start reading) says where a user's table is. Opening one
gives a *Scan* (`table_scans.py`): SQL that reads the table, with its columns. A *Binding*
(`binding.py`) says which of those are a valuation's variables, and which holds its value.

`file_scans.py` picks a reader by a file's format. A text file goes through these stages, and all
its cells stay text:

    byte_profiles.py  decompress, convert to UTF-8, and note which irregularities there may be
    delimiters.py     choose how lines are split into cells
    headers.py        find the header and footer
    csv_files.py      let DuckDB read the file, or else a clean copy of it

Only `query` gives such columns types (`folders.py`, `column_types.py`). `numbers.py` is the grammar
of decimal marks for the whole package. Results leave through `frames.py` and `writing.py`.
"""
