"""Results as people see them: in a terminal, in a notebook, or on a page of their own.

`text.py` writes for the terminal, and `cells.py` turns states and measures into text. For the rest,
start at `html.py`. It embeds the *picture* of a network from `pictures.py`, in which each variable
is a *card* (`cards.py`), and the join tree from `svg.py`. `layout.py` places the boxes and links of
both.
"""
