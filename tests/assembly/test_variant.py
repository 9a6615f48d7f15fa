import dataclasses
import pickle
import threading
from pathlib import Path

import attrs
import numpy as np
import pytest

import sqpkit
from sqpkit import ConfigError, Variant
from sqpkit.plugin import HessianStrategy, option


@attrs.define
class Multiple(HessianStrategy):
    name = "multiple"
    factor: float = option(1.0, "The multiple.", above=0)

    def update(self, state):
        self.calls = getattr(self, "calls", 0) + 1
        return self.factor * np.eye(self.run.dimension)


def names(variant):
    return [rule["name"] for rule in variant["stopping"]]


def test_the_spellings_of_one_variant():
    expected = Variant("tr-ssqp", hessian={"name": "averaged", "window": 20})
    assert expected["hessian"]["window"] == 20
    for same in (
        Variant("TR_SSQP", Hessian={"Window": "2e1"}),
        Variant({"preset": "tr-ssqp", "hessian.window": 20}),
        Variant("tr-ssqp", **{"hessian": "Averaged", "hessian.window": 20.0}),
        Variant(expected, hessian="averaged"),
        Variant(dict(expected)),
        pickle.loads(pickle.dumps(expected)),
    ):
        assert same == expected and hash(same) == hash(expected)
    assert Variant("tr-ssqp") != expected


def test_inner_options_change_alone():
    first = Variant("tr-ssqp", **{"oracle.sample_size.most": 7})
    second = Variant(first, **{"oracle.sample-size.constant": 2, "oracle.estimator": "median"})["oracle"]
    assert (second["sample_size"]["most"], second["sample_size"]["constant"]) == (7, 2)
    assert (first["oracle"]["estimator"]["name"], second["estimator"]["name"]) == ("mean", "median")


def test_names():
    assert Variant().name == "auto"
    assert Variant("tr-ssqp", hessian="sr1").name == "tr-ssqp+sr1"
    assert Variant("tr-ssqp", name="mine").name == "mine"
    assert "hessian=sr1" in repr(Variant("tr-ssqp", hessian="sr1"))


def test_a_variant_cannot_be_changed():
    instance = Multiple(2.0)
    variant = Variant("tr-ssqp", hessian=instance)
    instance.factor = variant["hessian"]["factor"] = 3.0
    sqpkit.minimize(lambda x: x @ x, [1.0], jac=lambda x: 2 * x, method=variant)
    assert variant["hessian"] == {"name": "multiple", "factor": 2.0}
    assert not hasattr(instance, "calls") and not hasattr(variant.fresh()["hessian"][0], "calls")
    with pytest.raises(TypeError):
        variant["hessian"] = "sr1"


def test_a_class_takes_options_in_a_table():
    assert Variant(hessian={"name": Multiple, "factor": "4"})["hessian"]["factor"] == 4


def test_stopping_rules_are_replaced_or_changed_and_keep_a_budget():
    short = Variant("tr-ssqp", **{"stopping.budget.max_iter": 5})
    assert names(short) == names(Variant("tr-ssqp"))
    replaced = Variant(short, stopping="true-kkt")
    assert names(replaced) == ["true-kkt", "budget"]
    assert replaced["stopping"][1]["max_iter"] == 5
    both = Variant(short, **{"stopping": ["true-kkt"], "stopping.true-kkt.order": 2})
    assert both == Variant(short, stopping={"name": "true-kkt", "order": 2})


def test_files_are_relative_to_each_other(tmp_path):
    (tmp_path / "base.toml").write_text('preset = "tr-ssqp"\n"hessian.window" = 9')
    (tmp_path / "mine.toml").write_text('Preset = "base.toml"\n[radius]\ngamma = 2')
    variant = Variant(tmp_path / "mine.toml")
    assert (variant.name, variant["hessian"]["window"], variant["radius"]["gamma"]) == ("mine", 9, 2)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("# nothing", "is empty"),
        ('preset = "v.toml"', "leads back"),
        ("[hessian]\nname = 'sr2'", "Did you mean 'sr1'"),
    ],
)
def test_an_error_names_the_file_once(tmp_path, text, words):
    (tmp_path / "v.toml").write_text(text)
    with pytest.raises(ConfigError, match=words) as caught:
        Variant(str(tmp_path / "v.toml"))
    assert str(caught.value).count("v.toml") == 1


def hessian(**members):
    return type("Mine", (HessianStrategy,), {"update": lambda self, state: None, **members})


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"hesian": "sr1"}, "Did you mean 'hessian'"),
        ({"tol": 1e-3}, "not part of a variant"),
        ({"hessian": "sr2"}, "Did you mean 'sr1'"),
        ({"hessian": "dogleg"}, "'dogleg' is of the kind subproblem"),
        ({"hessian": "mine.py:Diagonal"}, "load a file with --plugin"),
        ({"hessian.windw": 3}, "Did you mean 'window'"),
        ({"hessian.window": 0}, "'window' of 'averaged' must be >= 1, but is 0"),
        ({"hessian.window": "many"}, "must be a whole number"),
        ({"step.order": 3}, "Valid names: 1, 2"),
        ({"oracle.estimator": "men"}, "Did you mean 'mean'"),
        ({"hessian": 3}, "must be a name, a table"),
        ({"hessian": None}, "needs a name"),
        ({"step": Multiple}, "subclass of sqpkit.plugin.StepComputer"),
        (
            {"step.order": 2, "hessian": "sr1"},
            "step 'trust-region' needs 'measured' from hessian 'sr1'.*estimated",
        ),
        ({"stopping.max_iter": 5}, "stopping.budget.max_iter"),
        ({"stopping.budgt.max_iter": 5}, "Did you mean 'budget'"),
        ({"stopping": ["budget", "Budget"]}, "twice"),
        ({"Preset": "auto"}, "given twice"),
        ({"plugins": Multiple}, "needs no loading"),
        ({"hessian": type("Mine", (HessianStrategy,), {})}, "must define update"),
        ({"hessian": hessian(size=option(1, ""))}, "needs the decorator"),
        ({"hessian": attrs.frozen(hessian())}, "is frozen"),
        ({"hessian": attrs.define(hessian(name="a", __annotations__={"name": str}))}, "no annotation"),
        ({"hessian": hessian(__init__=lambda self, size: None)}, "hessian 'Mine'.*size"),
        (
            {"hessian": hessian(__init__=lambda self: setattr(self, "lock", threading.Lock()))()},
            "copying it failed",
        ),
        ({"hessian": hessian(needs="problem:dense")}, "tuples of strings"),
        ({"hessian": hessian(needs=("dense",))}, "a need reads"),
        ({"hessian": hessian(needs=("oracle",))}, "a need reads"),
        ({"hessian": hessian(needs=("oracle:hesian",))}, "No installed oracle does"),
        ({"hessian": attrs.define(hessian(needs=(), __annotations__={"needs": tuple}))}, "no annotation"),
        ({"hessian": dataclasses.dataclass(hessian(__annotations__={"a": int}))(1)}, "needs the decorator"),
    ],
)
def test_errors_name_the_cause(changes, words):
    with pytest.raises(ConfigError, match=words):
        Variant("tr-ssqp", **changes)


@pytest.mark.parametrize("method", [3, "SLSQP", Path("gone.toml")])
def test_a_bad_method_is_named(method):
    with pytest.raises(ConfigError, match=str(method)):
        Variant(method)


def test_variants_with_array_options_compare():
    fixed = attrs.define(hessian(matrix=option(None, ""), __annotations__={"matrix": np.ndarray}))
    first, same, other = (Variant(hessian=fixed(factor * np.eye(2))) for factor in (1, 1, 2))
    assert first == same != other
    assert first != "auto"
