"""A page as its reader sees it."""

import html
import re
from xml.etree import ElementTree


def prose(page):
    return " ".join(html.unescape(re.sub(r"<(svg|style).*?</\1>|<[^>]*>", " ", page, flags=re.S)).split())


def figure_texts(page):
    figures = [ElementTree.fromstring(svg) for svg in re.findall(r"<svg.*?</svg>", page, re.S)]
    return {svg.get("aria-label"): [one.text for one in svg.findall(".//{*}text")] for svg in figures}
