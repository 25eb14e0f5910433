"""Cut the latent terms, such as ``(1 | g)`` and ``rw1(year)``, out of a formula."""

from collections.abc import Collection, Iterator

from .syntax import Node, parse


def is_grouped(node: Node) -> bool:
    """Tell whether a piece of a formula has the form ``(... | g)`` or ``(... || g)``."""
    inner = node.operands[0] if node.kind == "brackets" else None
    return inner is not None and inner.kind == "chain" and inner.value[0] in ("|", "||")


def split_latent(formula: str, functions: Collection[str]) -> tuple[str, list[Node]]:
    """Return a formula without its grouped terms and its calls of `functions`, and those pieces."""

    def is_latent(node: Node) -> bool:
        return is_grouped(node) or (node.kind == "call" and node.value in functions)

    def holds_latent(node: Node) -> bool:
        within = node.operands if node.kind != "call" else ()
        return is_latent(node) or any(map(holds_latent, within))

    left, right = parse(formula)
    if not holds_latent(right):
        return formula, []
    kept, latent = [], []
    for sign, node in _summands(right):
        if is_latent(node) and sign == "+":
            latent.append(node)
        elif holds_latent(node):
            raise ValueError(
                f"{node.text!r} subtracts, brackets or multiplies a latent term. Add each by itself, with +."
            )
        else:
            kept.append(f"{sign} {node.text}")
    fixed = " ".join(kept).removeprefix("+ ") or "1"
    return f"{'' if left is None else left.text} ~ {fixed}".strip(), latent


def _summands(node: Node) -> Iterator[tuple[str, Node]]:
    if node.kind == "chain" and node.value[0] in "+-":
        yield from zip(("+", *node.value), node.operands, strict=True)
    else:
        yield "+", node


def columns_of(node: Node) -> list[str]:
    """Return the names that a piece of a formula mentions."""
    inner = [*node.operands, *node.options.values()]
    return [node.value] if node.kind == "name" else [name for part in inner for name in columns_of(part)]
