"""The HTML pages. Python chooses what they say and embeds the data; the browser draws it.

The markup is in `../templates`, and the scripts and the style sheet are in `../static`.
"""
