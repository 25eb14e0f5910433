"""Expand the right side of a formula into its terms, by R's rules."""

from functools import reduce

from .syntax import Node

Term = frozenset[int]

_MOST_TERMS = 5000
_MOST_PRODUCTS = 500_000
_LATENT = ("rw1", "rw2", "ar1", "st", "svc", "s")


class Expansion:
    """The terms of a right side, in which ``.`` stands for the columns `dot`.

    Attributes
    ----------
    variables : list of Node
        Every variable mentioned, in order of appearance.
    terms : list of list of int
        Each term's variables; main effects first, then by order of interaction.
    offsets : list of int
    intercept : bool
    """

    def __init__(self, right: Node, dot: list[object]) -> None:
        self._right, self._dot, self._products = right, dot, 0
        self._positions: dict[object, int] = {}
        self.variables: list[Node] = []
        self.intercept = True
        found = sorted((sorted(term) for term in self._sum(right, True)), key=len)
        offsets = {k for k, variable in enumerate(self.variables) if _is_offset(variable)}
        self.terms = [term for term in found if offsets.isdisjoint(term)]
        self.offsets = [term[0] for term in found if len(term) == 1 and term[0] in offsets]
        if len(self.terms) + len(self.offsets) < len(found):
            raise ValueError(f"An offset cannot be part of an interaction, as it is in {right.text!r}.")

    def _sum(self, node: Node, adding: bool) -> list[Term]:
        """Expand a piece in which 0 and 1 may appear. `adding` is False where it is being subtracted."""
        if node.kind == "number" and node.value in (0, 1):
            self.intercept = bool(node.value) == adding
            return []
        if node.kind == "brackets":
            _refuse_latent(node)
            return self._sum(node.operands[0], adding)
        if node.kind not in ("chain", "prefix") or node.value[0] not in "+-":
            return self._terms(node)
        signs = ("+", *node.value) if node.kind == "chain" else (node.value,)
        total: dict[Term, None] = {}
        for sign, operand in zip(signs, node.operands, strict=True):
            terms = self._sum(operand, adding == (sign == "+"))
            if sign == "+":
                total.update(dict.fromkeys(terms))
                continue
            for term in terms:
                total.pop(term, None)
                if any(_is_offset(self.variables[k]) for k in term):
                    raise ValueError(
                        f"An offset cannot be subtracted, as in {node.text!r}. Use + offset(-x)."
                    )
        return self._limited(list(total))

    def _terms(self, node: Node) -> list[Term]:
        _refuse_latent(node)
        if node.kind == "name" and node.text == ".":
            return [self._variable(Node("name", name, str(name))) for name in self._dot]
        if node.kind in ("name", "call"):
            return [self._variable(node)]
        if node.kind == "brackets":
            terms = self._sum(node.operands[0], True)
        elif node.kind == "chain" and node.value[0] == "^":
            terms = self._power(*node.operands)
        elif node.kind == "chain" and set(node.value) <= {"*", "/", ":", "%in%"}:
            terms = self._terms(node.operands[0])
            for symbol, operand in zip(node.value, node.operands[1:], strict=True):
                terms = self._combine(symbol, terms, self._terms(operand))
        else:
            what = "a bare number" if node.kind == "number" else "not a term"
            raise ValueError(
                f"{node.text!r} is {what}, in {self._right.text!r}. Put arithmetic and comparisons inside "
                "I(), and a name with spaces or symbols in `backticks`."
            )
        if not terms:
            raise ValueError(f"{node.text!r} holds no variable, so it cannot be part of an interaction.")
        return terms

    def _variable(self, node: Node) -> Term:
        position = self._positions.setdefault(node.key, len(self.variables))
        if position == len(self.variables):
            self.variables.append(node)
        return frozenset([position])

    def _combine(self, symbol: str, left: list[Term], right: list[Term]) -> list[Term]:
        kept = {"*": left + right, "/": left}.get(symbol, [])
        if symbol == "/":
            left = [reduce(frozenset.union, left, frozenset())]
        if symbol == "%in%":
            right = [reduce(frozenset.union, right, frozenset())]
        self._products += len(left) * len(right)
        self._limited(kept)
        return self._limited(list(dict.fromkeys(kept + [a | b for a in left for b in right])))

    def _power(self, base: Node, power: Node) -> list[Term]:
        if power.kind != "number" or power.value < 1 or not power.value.is_integer():
            raise ValueError(
                f"The power {power.text!r} of a term must be a whole number from 1. For arithmetic, use I()."
            )
        terms = single = self._terms(base)
        for _ in range(min(int(power.value), len(single)) - 1):
            terms = self._combine(":", single, terms)
        return terms

    def _limited(self, terms: list[Term]) -> list[Term]:
        if len(terms) > _MOST_TERMS or self._products > _MOST_PRODUCTS:
            raise ValueError("The formula expands to too many terms. Use fewer variables or interactions.")
        return terms


def _is_offset(node: Node) -> bool:
    return node.kind == "call" and node.value == "offset"


def _refuse_latent(node: Node) -> None:
    inner = node.operands[0] if node.kind == "brackets" else node
    varying = inner is not node and inner.kind == "chain" and inner.value in (("|",), ("||",))
    if varying or (node.kind == "call" and node.value in _LATENT):
        raise ValueError(
            f"{node.text!r} is a random term, which only the stan_* models take, as a term of its own in the "
            "main formula. hglm and the spmodel functions have `random=`."
            + (" For a logical 'or', use I()." if varying else "")
        )
