"""What has been released stays. A new public name goes into public-surface.txt, on purpose."""

import ast
import inspect
import re
from pathlib import Path

import attrs
import typer

import sqpkit
import sqpkit.plugin
import sqpkit.study
import sqpkit.testing
from sqpkit.assembly.hooks import KINDS, Specs
from sqpkit.assembly.registry import FILE_HOOKS, registry
from sqpkit.cli.app import app
from sqpkit.engine.component import options_of
from support.rivals import started

CALLED_BY_USERS = (
    sqpkit.Problem,
    sqpkit.Expectation,
    sqpkit.FiniteSum,
    sqpkit.SampledConstraint,
    sqpkit.ChanceConstraint,
    sqpkit.Irreducible,
    sqpkit.study.Study,
)
ROOT = Path(__file__).parents[1]


def documented():
    """For each object in the page on contracts, the attributes that its tables list."""
    found = {}
    for line in (ROOT / "docs" / "extending" / "contracts.md").read_text().splitlines():
        for owner, name in re.findall(r"`(\w+)\.(\w+)", line.split(" | ")[0]) if line[:3] == "| `" else ():
            found.setdefault(owner, set()).add(name)
    return found


def live():
    """An instance of each of those objects, from a run."""
    problem = sqpkit.with_noise(sqpkit.load_problem("HS7"))
    method, state = started(problem)
    run, point = method.oracle.run, state.point
    return {
        "state": state,
        "point": point,
        "geometry": point.geometry,
        "tangent": state.tangent,
        "curvature": state.curvature,
        "box": run.bounds,
        "run": run,
        "sampler": run.sampler,
        "draws": run.sampler.values(state.x),
        "batch": run.sampler.draw(1),
        "handover": state.handover,
    }


def surface():
    """A line for each exported name, hook, component and command, with its arguments, options or flags."""
    for module in (sqpkit, sqpkit.plugin, sqpkit.study, sqpkit.testing):
        for name in module.__all__:
            item = getattr(module, name)
            called = inspect.isfunction(item) or any(item is cls for cls in CALLED_BY_USERS)
            yield f"{module.__name__}.{name}", *(inspect.signature(item).parameters if called else ())
    yield from ((f"attributes:{owner}", *sorted(names)) for owner, names in documented().items())
    yield (
        "attributes:result",
        *sorted(
            name for name in dir(sqpkit.Result) + list(attrs.fields_dict(sqpkit.Result)) if name[0] != "_"
        ),
    )
    yield "statuses", *sqpkit.Status
    yield "hooks", *(name for name in vars(Specs) if name.startswith("sqpkit_"))
    for kind in (*KINDS, *FILE_HOOKS):
        for name, entry in registry().table(kind).items():
            if entry.origin == "sqpkit":
                yield (
                    f"{kind}:{name}",
                    *(field.name for field in (options_of(entry.item) if kind in KINDS else ())),
                )
    for name, command in typer.main.get_command(app).commands.items():
        yield (
            f"command:{name}",
            *(flag for each in command.params for flag in each.opts if flag.startswith("-")),
        )


def test_the_public_surface_is_the_released_one():
    released = Path(__file__).with_name("public-surface.txt").read_text().splitlines()
    assert [" ".join(words) for words in surface()] == released


def test_every_documented_attribute_exists():
    objects = live()
    assert not [
        (o, name) for o, names in documented().items() for name in names if not hasattr(objects[o], name)
    ]


def test_plugins_and_templates_use_only_documented_attributes():
    objects, listed, undocumented = live(), documented(), set()
    templates = (ROOT / "sqpkit" / "cli" / "templates").glob("*.txt")
    files = [*(ROOT / "plugins").rglob("*.py"), *(t for t in templates if "sqpkit.plugin" in t.read_text())]
    for file in files:
        for node in ast.walk(ast.parse(file.read_text().replace("$", ""))):
            if isinstance(node, ast.Attribute):
                holder = getattr(node.value, "id", None) or getattr(node.value, "attr", "")
                owner = {"trial": "point", "bounds": "box"}.get(holder, holder.lstrip("_"))
                if hasattr(objects.get(owner, object), node.attr) and node.attr not in listed.get(owner, ()):
                    undocumented.add(f"{owner}.{node.attr} in {file.name}")
    assert not {use for use in undocumented if ".__" not in use}
