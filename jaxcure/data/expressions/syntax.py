"""Parse an expression, in Python's or R's spelling, into a syntax tree. Nothing is run."""

import ast
import copy
import hashlib
import re
import warnings
from typing import Self

from jaxcure.data.expressions.r_syntax import QUOTED, is_plain_name, read_as_r
from jaxcure.errors import DataError

_MAX_CHARACTERS = 100_000
_NOT_PYTHON = re.compile(rf"{QUOTED}|\^", re.DOTALL)
# Options that take R's T or F, even if the table has a column of that name.
_SWITCHES = {"raw", "intercept", "center", "scale", "right", "ordered", "include.lowest", "na.rm"}
_UNREADABLE = (SyntaxError, ValueError, RecursionError, MemoryError)


class SavedText(str):
    """Text that came from a file. No expression in it is ever given to Python."""


class Expression(str):
    """An expression's standard spelling, which names its term, together with its syntax tree.

    Attributes:
        tree: The syntax tree, in which a quoted column is a name that keeps its backticks.
        trusted: Whether the user typed the expression, so that it may use any Python.
        caution: A warning that it may not mean what it seems to, or an empty string.
    """

    tree: ast.expr
    trusted: bool
    caution: str

    @classmethod
    def of(cls, tree: ast.expr, trusted: bool = False, caution: str = "", text: str = "") -> Self:
        """Make an expression from a tree. Without `text`, the tree gives the spelling."""
        expression = cls(text or ast.unparse(tree))
        expression.tree = tree
        expression.trusted = trusted
        expression.caution = caution
        return expression

    @classmethod
    def parse(cls, text: str, trusted: bool) -> Self:
        """Parse text in Python's or R's spelling, or raise a `DataError`."""
        if len(text) > _MAX_CHARACTERS:
            raise DataError(
                f"An expression has over {_MAX_CHARACTERS:,} characters: {text[:60]!r}..."
            )
        try:
            tree, caution = _read(text.strip())
            _set_switches(tree)
            return cls.of(tree, trusted, caution, _with_backticks(tree, text))
        except _UNREADABLE as error:
            reason = error.msg if isinstance(error, SyntaxError) else "it is too deep or too long"
            raise DataError(f"{text[:200]!r} cannot be read: {reason}.") from None

    @classmethod
    def column(cls, name: str) -> Self:
        """Make the expression for a column, whatever characters its name has."""
        text = str(name) if is_plain_name(name) else f"`{name}`"
        return cls.of(ast.Name(text, ast.Load()), text=text)

    def part(self, tree: ast.expr) -> Self:
        """Make an expression from a piece of this one, with the same trust and caution."""
        return self.of(tree, self.trusted, self.caution)

    def call_of(self, *functions: str) -> ast.Call | None:
        """Return the tree if the whole expression is a call of one of `functions`, or `None`."""
        tree = self.tree
        return tree if isinstance(tree, ast.Call) and dotted_name(tree.func) in functions else None


def is_trusted(text: str) -> bool:
    """Whether the user typed the text, and it did not come from a file."""
    return not isinstance(text, SavedText)


def made_from(text: str, *sources: str) -> str:
    """Mark `text` as `SavedText` if any of the `sources` that it was made from is."""
    return str(text) if all(map(is_trusted, sources)) else SavedText(text)


def unquoted(name: str) -> str:
    """Remove the backticks around a name, if it has any."""
    return name[1:-1] if name.startswith("`") else name


def dotted_name(node: ast.AST) -> str | None:
    """Return the text of a name such as `age`, `np.log` or `ph.ecog`; `None` for other nodes."""
    pieces = []
    while isinstance(node, ast.Attribute):
        pieces.append(node.attr)
        node = node.value
    return ".".join([node.id, *reversed(pieces)]) if isinstance(node, ast.Name) else None


def _read(text: str) -> tuple[ast.expr, str]:
    """Parse as Python where that makes sense for columns, or else as R; and give any caution."""
    try:
        python = _read_as_python(text)
    except SyntaxError:
        return read_as_r(text), ""
    ambiguous = [node for node in ast.walk(python) if _compares_logic(node)]
    if not ambiguous:
        return python, ""
    # In Python & and | bind tighter than a comparison, and in R looser.
    try:
        r = read_as_r(text)
    except SyntaxError:
        return python, ""
    if ast.dump(r) == ast.dump(python):
        return python, ""
    if any(len(node.ops) > 1 for node in ambiguous if isinstance(node, ast.Compare)):
        return r, ""
    return python, (
        f"In {text!r}, & and | come before the comparison, which is Python's rule and not R's. "
        f"For R's meaning write {ast.unparse(r)}."
    )


def _with_backticks(tree: ast.expr, text: str) -> str:
    """Spell a tree in the standard way, but keep all the backticks that `text` has."""
    quoted = {token[1:-1]: token for token in re.findall(QUOTED, text) if token[0] == "`"}
    return ast.unparse(_renamed(copy.deepcopy(tree), quoted) if quoted else tree)


def _compares_logic(node: ast.AST) -> bool:
    """Whether the node compares the result of `&` or `|`, as `a > 1 & b` does in Python."""
    return isinstance(node, ast.Compare) and any(
        isinstance(side, ast.BinOp) and isinstance(side.op, ast.BitAnd | ast.BitOr)
        for side in (node.left, *node.comparators)
    )


def _read_as_python(text: str) -> ast.expr:
    """Parse as Python, but with `^` for a power and with names in backticks."""
    prefix = f"_{hashlib.sha256(ascii(text).encode()).hexdigest()[:16]}_"  # no name in the text
    aliases: dict[str, str] = {}

    def translate(match: re.Match[str]) -> str:
        token = match[0]
        if token[0] != "`":
            return "**" if token == "^" else token
        if is_plain_name(token[1:-1]):
            return f" {token[1:-1]} "
        return f" {aliases.setdefault(token, f'{prefix}{len(aliases)}')} "

    with warnings.catch_warnings(action="ignore"):  # of escapes in strings
        tree = ast.parse(_NOT_PYTHON.sub(translate, text).strip(), mode="eval").body
    return _renamed(tree, {alias: name for name, alias in aliases.items()})


def _renamed(tree: ast.expr, names: dict[str, str]) -> ast.expr:
    """Rename the names of a tree, in place."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = names.get(node.id, node.id)
    return tree


def _set_switches(tree: ast.expr) -> None:
    """Replace R's `T` and `F` by true and false in options such as `raw=T`, in place."""
    for node in ast.walk(tree):
        match node:
            case ast.keyword(value=ast.Name(id="T" | "F" as letter)) if node.arg in _SWITCHES:
                node.value = ast.Constant(letter == "T")
