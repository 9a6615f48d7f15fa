"""Compiling a user's file so that an import in a function still finds the file's neighbours."""

from __future__ import annotations

import ast
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType

FOLDER = "__sqpkit_folder__"
"""The global that holds a module's `Folder`. As the code names it, it travels with a pickled function."""
IMPORTERS = ("import_module", "__import__")

_SIMPLE = (ast.Import, ast.ImportFrom, ast.Assign, ast.AnnAssign, ast.Expr, ast.Return)


def compiled(tree: ast.Module, path: Path, may_be_local: Callable[[str], bool]) -> CodeType:
    """The file's code, with ``with folder:`` around each import in a function that may be of a neighbour."""
    _Enclose(may_be_local).visit(tree)
    return compile(tree, path, "exec", dont_inherit=True)


def named_files(tree: ast.Module, path: Path) -> Iterator[Path]:
    """The data files that the code names. Compiled readers, such as HDF5's, open them unheard."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Constant) and isinstance(node.value, str) and "." in node.value:
            places = (path.parent / node.value, Path(node.value).absolute())
            yield from (place for place in places if place.suffix != ".py" and os.path.isfile(place))


class _Enclose(ast.NodeTransformer):
    def __init__(self, may_be_local: Callable[[str], bool]) -> None:
        self._may_be_local, self._depth = may_be_local, 0

    def visit(self, node: ast.AST) -> ast.AST:
        if isinstance(node, ast.expr):
            return node
        if isinstance(node, _SIMPLE):
            if not (self._depth and any(map(self._imports, ast.walk(node)))):
                return node
            folder = ast.copy_location(ast.Name(FOLDER, ast.Load()), node)
            return ast.copy_location(ast.With([ast.withitem(folder)], [node]), node)
        is_function = isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef)
        self._depth += is_function
        self.generic_visit(node)
        self._depth -= is_function
        return node

    def _imports(self, node: ast.AST) -> bool:
        if isinstance(node, ast.Import):
            return any(self._may_be_local(alias.name) for alias in node.names)
        if isinstance(node, ast.ImportFrom):
            return bool(node.level) or self._may_be_local(node.module or "")
        return getattr(node, "id", getattr(node, "attr", None)) in IMPORTERS
