"""From the text of an expression, in Python's or R's spelling, to a syntax tree. Nothing is run."""

import ast
import copy
import keyword
import re
import warnings
from typing import Self

from jaxcure.errors import DataError

# A string, or a name in backticks. No other rule looks inside one.
QUOTED = r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""

_LONGEST = 100_000
_WORD = r"(?<![\w.)\]])[^\W\d][\w.]*"
_R_OPERATORS = {"%in%": " in ", "%%": "%", "%/%": "//", "!": " not ", "&": " and ", "|": " or "}
_PYTHON_TOKENS = re.compile(rf"{QUOTED}|\^", re.DOTALL)
_R_TOKENS = re.compile(
    rf"{QUOTED}|\^|%in%|%%|%/%|!(?!=)|&|\||(?<![\w.])\d+:\d+(?![\w.])|{_WORD}(\s*=(?!=))?",
    re.DOTALL,
)
_KEYWORDS = frozenset(keyword.kwlist) - {"and", "or", "not", "in", "True", "False", "None"}
_R_SWITCHES = {"T": True, "F": False}
_SWITCHES = {"raw", "intercept", "center", "scale", "right", "ordered", "include.lowest"}
_UNREADABLE = (SyntaxError, ValueError, RecursionError, MemoryError)


class SavedText(str):
    """Text that came from a file. No expression in it is ever given to Python."""


class Expression(str):
    """An expression's standard spelling, which names its term, together with its syntax tree.

    Attributes:
        tree: In it a quoted column is a name that keeps its backticks.
        trusted: Whether the user typed it, so that it may use any Python.
        caution: How it may mean something else than it seems to; an empty string if it cannot.
    """

    tree: ast.expr
    trusted: bool
    caution: str

    @classmethod
    def of(cls, tree: ast.expr, trusted: bool = False, caution: str = "", text: str = "") -> Self:
        expression = cls(text or ast.unparse(tree))
        expression.tree = tree
        expression.trusted = trusted
        expression.caution = caution
        return expression

    @classmethod
    def parse(cls, text: str, trusted: bool) -> Self:
        if len(text) > _LONGEST:
            raise DataError(f"An expression has over {_LONGEST:,} characters: {text[:60]!r}...")
        try:
            tree, caution = _read(text.strip())
            return cls.of(tree, trusted, caution, _with_backticks(tree, text))
        except _UNREADABLE as error:
            reason = error.msg if isinstance(error, SyntaxError) else "it is too deep or too long"
            raise DataError(f"{text[:200]!r} cannot be read: {reason}.") from None

    @classmethod
    def column(cls, name: str) -> Self:
        """A column by its name, whatever characters that has."""
        return cls.of(ast.Name(name if is_plain_name(name) else f"`{name}`", ast.Load()))

    def part(self, tree: ast.expr) -> Self:
        """An expression made of pieces of this one."""
        return self.of(tree, self.trusted, self.caution)

    def call_of(self, *functions: str) -> ast.Call | None:
        """The tree, if the whole expression is a call of one of these."""
        tree = self.tree
        return tree if isinstance(tree, ast.Call) and dotted_name(tree.func) in functions else None


def is_trusted(text: str) -> bool:
    """Whether the user typed the text, and it did not come from a file."""
    return not isinstance(text, SavedText)


def made_from(text: str, *sources: str) -> str:
    """The text, marked as a file's if any of its sources is."""
    return str(text) if all(map(is_trusted, sources)) else SavedText(text)


def is_plain_name(name: str) -> bool:
    """Whether a column's name needs no backticks."""
    return name.isidentifier() and not keyword.iskeyword(name)


def unquoted(name: str) -> str:
    return name[1:-1] if name.startswith("`") else name


def dotted_name(node: ast.AST) -> str | None:
    """The text of a name such as `age`, `np.log` or `ph.ecog`; `None` for anything else."""
    pieces = []
    while isinstance(node, ast.Attribute):
        pieces.append(node.attr)
        node = node.value
    return ".".join([node.id, *reversed(pieces)]) if isinstance(node, ast.Name) else None


def _read(text: str) -> tuple[ast.expr, str]:
    """Python's reading, where it has one that columns can take; otherwise R's. And any caution."""
    try:
        python = _tree(text, _PYTHON_TOKENS)
    except SyntaxError as error:
        try:
            return _tree(text, _R_TOKENS), ""
        except SyntaxError:
            raise error from None
    doubtful = [node for node in ast.walk(python) if _compares_logic(node)]
    if not doubtful:
        return python, ""
    # In Python & and | bind tighter than a comparison, and in R looser.
    try:
        r = _tree(text, _R_TOKENS)
    except SyntaxError:
        return python, ""
    if any(len(node.ops) > 1 for node in doubtful if isinstance(node, ast.Compare)):
        return r, ""
    if ast.dump(r) == ast.dump(python):
        return python, ""
    return python, (
        f"In {text!r}, & and | come before the comparison, which is Python's rule and not R's. "
        f"For R's meaning write {ast.unparse(r)}."
    )


def _with_backticks(tree: ast.expr, text: str) -> str:
    """The standard spelling, in which a name keeps its backticks even if it does not need them."""
    quoted = {token[1:-1]: token for token in re.findall(QUOTED, text) if token[0] == "`"}
    return ast.unparse(_Restore(quoted, False).visit(copy.deepcopy(tree)) if quoted else tree)


def _compares_logic(node: ast.AST) -> bool:
    return isinstance(node, ast.Compare) and any(
        isinstance(side, ast.BinOp) and isinstance(side.op, ast.BitAnd | ast.BitOr)
        for side in (node.left, *node.comparators)
    )


def _tree(text: str, tokens: re.Pattern[str]) -> ast.expr:
    """Python parses the text, with stand-ins for the names that it could not read."""
    prefix = "_name" + "_" * (1 + max(map(len, re.findall("_+", text)), default=0))
    names: dict[str, str] = {}

    def stand_in(name: str) -> str:
        return f" {names.setdefault(name, f'{prefix}{len(names)}')} "

    def translate(match: re.Match[str]) -> str:
        token = match[0]
        if token[0] == "`":
            return f" {token[1:-1]} " if is_plain_name(token[1:-1]) else stand_in(token)
        if token[0] in "'\"":
            return token
        if token[0].isdigit():
            return "seq({}, {})".format(*token.split(":"))
        if token == "^":
            return "**"
        if token in _R_OPERATORS:
            return _R_OPERATORS[token]
        word = token.rstrip("=").rstrip()
        pieces = word.split(".")
        if word in _KEYWORDS:
            return stand_in(f"`{word}`") + token[len(word) :]
        if len(pieces) > 1 and (word != token or not all(map(is_plain_name, pieces))):
            return stand_in(word) + token[len(word) :]
        return token

    with warnings.catch_warnings(action="ignore"):  # of escapes in strings
        tree = ast.parse(tokens.sub(translate, text).strip(), mode="eval").body
    restored = _Restore({alias: name for name, alias in names.items()}, tokens is _R_TOKENS)
    return restored.visit(tree)


class _Restore(ast.NodeTransformer):
    """Puts back the names and operators that `_tree` had to hide from Python."""

    def __init__(self, names: dict[str, str], logic: bool) -> None:
        self._names = names
        self._logic = logic

    def visit_Name(self, node: ast.Name) -> ast.Name:
        return ast.Name(self._names.get(node.id, node.id), node.ctx)

    def visit_keyword(self, node: ast.keyword) -> ast.keyword:
        name = self._names.get(node.arg, node.arg) if node.arg else None
        value = self.visit(node.value)
        if name in _SWITCHES and isinstance(value, ast.Name) and value.id in _R_SWITCHES:
            value = ast.Constant(_R_SWITCHES[value.id])
        return ast.keyword(name, value)

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        first, *others = map(self.visit, node.values)
        if not self._logic:
            return ast.BoolOp(node.op, [first, *others])
        operator = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        for other in others:
            first = ast.BinOp(first, operator, other)
        return first
