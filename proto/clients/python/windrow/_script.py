"""Finding what the statements of a script are, without parsing them."""

import re
from collections.abc import Iterator

# A quote that is never closed runs to the end; the node refuses such a script whole.
_TOKEN = re.compile(
    r"""
      [eE]'(?:[^'\\]++|\\.|'')*+'?
    | '[^']*+'?
    | "[^"]*+"?
    | --[^\n]*+
    | \$(?P<tag>(?:[^\W\d]\w*+)?)\$.*?(?:\$(?P=tag)\$|\Z)
    | (?P<word>[^\W\d][\w$]*+|;)
    | (?P<comment>/\*)
    """,
    re.VERBOSE | re.DOTALL,
)
_COMMENT_EDGE = re.compile(r"/\*|\*/")
_WRITES = ("insert", "update", "delete", "merge")


def _words(sql: str) -> Iterator[tuple[str, int]]:
    """The words and semicolons outside quotes and comments, in lower case, each with where it ends."""
    at = 0
    while token := _TOKEN.search(sql, at):
        at, depth = token.end(), 1 if token["comment"] else 0
        while depth:
            if not (edge := _COMMENT_EDGE.search(sql, at)):
                return
            at, depth = edge.end(), depth + (1 if edge[0] == "/*" else -1)
        if token["word"]:
            yield token["word"].lower(), at


def openings(sql: str) -> list[list[str]]:
    """The first three words of each statement. A WITH that may write has the verb of that write instead."""
    statements: list[list[str]] = [[]]
    last_semicolon = sql.rstrip("; \t\r\n").rfind(";")
    for word, at in _words(sql):
        opening = statements[-1]
        if word == ";":
            statements.append([])
        elif opening[:1] == ["with"] and word in _WRITES:
            opening[0] = word
        elif len(opening) < 3:
            opening.append(word)
        elif at > last_semicolon and opening[0] != "with":
            break
    return [opening for opening in statements if opening]
