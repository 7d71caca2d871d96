"""`explore`: a page on which a click is evidence, and every marginal follows.

The page holds the *selection*: the evidence, and what else the user has chosen. For each one it
asks the server for a *view*, which has the numbers. The server remembers no selection, and asks the
network only what `views.Questions` lists, all of which is public.

`server.py` has the HTTP, and `views.py` what both kinds of page share. `beliefs.py` gives the
views of a Bayesian network, and `dashboard.py` those of stored tables, whose histograms get their
bins from `axes.py`. `calls.py` spells a view as commands and as Python. In the browser, `page.js`
holds the selection, and `beliefs.js` or `dashboard.js` draws.
"""
