"""Users' files as plain text, whatever their format.

`text_files.py` reads, decodes and writes them, and has the base of the parsers in `formats/`.
`atomic.py` makes an output appear whole or not at all.
"""
