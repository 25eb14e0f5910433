"""Parse a formula by R's grammar. The result is a tree of plain data: nothing here can run code."""

import re
from dataclasses import dataclass, field
from typing import Any

NAME = r"`[^`]+`|(?:[^\W\d]|\.(?!\d))[\w.]*"
_TOKEN = re.compile(
    rf"\s*(?:(?P<text>\"[^\"]*\"|'[^']*')|(?P<number>(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?L?)|(?P<name>{NAME})"
    r"|(?P<symbol>%in%|%/%|%%|\*\*|\|\||[<>=!]=|[-+*/:^()~<>&|!,=]))"
)
# Operators from the loosest to the tightest. Only ^ groups from the right.
_LEVELS = ("~", "| ||", "&", "not", "== != < <= > >=", "+ -", "* /", "%% %/% %in%", ":", "sign", "^")
_BINDING = {symbol: level for level, symbols in enumerate(_LEVELS) for symbol in symbols.split()}
_PREFIX = {"~": _BINDING["~"] + 1, "!": _BINDING["not"], "+": _BINDING["sign"], "-": _BINDING["sign"]}
_DEEPEST = 60
_LONGEST = 100_000


@dataclass(frozen=True, eq=False)
class Node:
    """A piece of a formula.

    Attributes
    ----------
    kind : str
        ``number``, ``text``, ``name``, ``call``, ``brackets``, ``prefix``, or ``chain`` for operands joined
        by operators of equal precedence.
    value : Any
        The number or text; the name of the column, function or prefix operator; or a chain's operators.
    text : str
        The piece as it was typed.
    """

    kind: str
    value: Any
    text: str
    operands: tuple["Node", ...] = ()
    options: dict[str, "Node"] = field(default_factory=dict)

    @property
    def key(self) -> tuple[Any, ...]:
        """A value that is equal for pieces that differ only in spacing and quoting."""
        options = tuple((name, node.key) for name, node in self.options.items())
        return self.kind, self.value, tuple(node.key for node in self.operands), options


def parse(formula: str) -> tuple[Node | None, Node]:
    """Return the left side of a formula, if it has one, and the right."""
    if not isinstance(formula, str):
        raise ValueError(f"A formula must be text such as 'y ~ x', not {type(formula).__name__}.")
    if len(formula) > _LONGEST:
        raise ValueError("The formula is too long. Use `.` to stand for all the other columns.")
    parser = _Parser(formula.strip())
    whole = parser.expression(0, 0)
    parser.expect("")
    if whole.kind == "prefix" and whole.value == "~":
        return None, whole.operands[0]
    if whole.kind == "chain" and whole.value == ("~",):
        return whole.operands[0], whole.operands[1]
    raise ValueError(f"The formula {formula!r} must have one '~', as in 'y ~ x'.")


class _Parser:
    """Precedence climbing. A run of operators is one flat node, so a long sum is not a deep tree."""

    def __init__(self, formula: str) -> None:
        self.formula, self.at = formula, 0

    def _error(self) -> ValueError:
        rest = self.formula[self.at :].strip()
        if not rest:
            return ValueError(f"The formula {self.formula!r} ends too soon: a term or a bracket is missing.")
        return ValueError(
            f"Cannot read the formula {self.formula!r} at {rest!r}. "
            "Put a name with spaces or symbols in `backticks`, and arithmetic in I()."
        )

    def _symbol(self) -> str | None:
        """Look at the next token: its symbol, "" at the end, or None for anything else."""
        token = _TOKEN.match(self.formula, self.at)
        if token is None:
            return "" if self.at == len(self.formula) else None
        return "^" if token["symbol"] == "**" else token["symbol"]

    def _take(self) -> re.Match[str]:
        token = _TOKEN.match(self.formula, self.at)
        if token is None:
            raise self._error()
        self.at = token.end()
        return token

    def expect(self, symbol: str) -> None:
        if self._symbol() != symbol:
            raise self._error()
        if symbol:
            self._take()

    def _since(self, start: int) -> str:
        return self.formula[start : self.at].strip()

    def expression(self, loosest: int, depth: int) -> Node:
        if depth > _DEEPEST:
            raise ValueError(
                "The formula is nested too deeply. Compute the variable as a column of the data."
            )
        start, node = self.at, self._operand(depth + 1)
        while (level := _BINDING.get(self._symbol() or "", -1)) >= loosest:
            symbols, operands = [], [node]
            while _BINDING.get((symbol := self._symbol()) or "") == level:
                self._take()
                symbols.append(symbol)
                operands.append(self.expression(level + (symbol != "^"), depth + 1))
            if level == _BINDING["=="] and len(symbols) > 1:
                raise ValueError(
                    f"Join the comparisons in {self._since(start)!r} with &, as in 'a < x & x < b'."
                )
            node = Node("chain", tuple(symbols), self._since(start), tuple(operands))
            depth += 1
        return node

    def _operand(self, depth: int) -> Node:
        start, symbol = self.at, self._symbol()
        if symbol is not None and symbol != "(" and symbol not in _PREFIX:
            raise self._error()
        token = self._take()
        if symbol == "(":
            inner = self.expression(0, depth)
            self.expect(")")
            return Node("brackets", None, self._since(start), (inner,))
        if symbol is not None:
            inner = self.expression(_PREFIX[symbol], depth)
            return Node("prefix", symbol, self._since(start), (inner,))
        if token["number"]:
            return Node("number", float(token["number"].rstrip("L")), token["number"])
        if token["text"]:
            return Node("text", token["text"][1:-1], token["text"])
        if self._symbol() != "(":
            return Node("name", token["name"].strip("`"), token["name"])
        operands, options = self._arguments(depth)
        return Node("call", token["name"].strip("`"), self._since(start), operands, options)

    def _arguments(self, depth: int) -> tuple[tuple[Node, ...], dict[str, Node]]:
        self.expect("(")
        operands: list[Node] = []
        options: dict[str, Node] = {}
        while self._symbol() != ")":
            if operands or options:
                self.expect(",")
            argument = self.expression(0, depth)
            if argument.kind == "name" and argument.value not in options and self._symbol() == "=":
                self._take()
                options[argument.value] = self.expression(0, depth)
            else:
                operands.append(argument)
        self.expect(")")
        return tuple(operands), options
