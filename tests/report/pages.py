"""Reading a page without a browser."""

import json
from html.parser import HTMLParser

NAME = '</script><img src="x" onerror="alert(1)"><b>$\\frac{$ &amp; Ü<!--'


class Parsed(HTMLParser):
    """A page's tags, its visible text, and the data that its scripts get."""

    def __init__(self, html):
        super().__init__()
        self.tags, self._text, self.data = [], [], None
        self.feed(html)
        self.text = " ".join("".join(self._text).split())

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        tag, attributes = self.tags[-1] if self.tags else ("", {})
        if attributes.get("id") == "data" and text.strip():
            self.data = json.loads(text)
        elif tag not in ("script", "style"):
            self._text.append(text)

    def charts(self):
        return {c["title"]: c for section in self.data["charts"].values() for c in section}

    def table(self, title):
        found = next(
            t for each in self.data["tables"].values() for t in each if t["title"] == title
        )
        return {column["title"]: column["values"] for column in found["columns"]}
