import codecs

import pytest
from scipy import stats

import sqpkit
from sqpkit.assembly.registry import registry
from sqpkit.study import Study
from support.studies import bowl, write

PLAIN = """version = 1
problems = ["HS6"]
noise = ["t2"]
tolerances = [0.01]
seeds = 10
max_iter = 100000
[variants.a]
preset = "tr-ssqp"
sweep = { "hessian.window" = [10] }
[variants.b]
baseline = "trust-constr"
batch_size = 100
"""
SLOPPY = """VERSION = 1.0
Problems = "hs6"
NOISE = "T2"
Tolerances = 1e-2
Seeds = 1e1
Max-Iter = 1e5
[Variants.a]
Preset = "TR_SSQP"
Sweep.Hessian.Window = 1e1
[Variants.b]
BASELINE = "Trust_Constr"
Batch-Size = 1e2
"""


def keys(study):
    return [cell.key for cell in study.grid.plan().cells]


def seeds(**changes):
    study = Study({"variants": "tr-ssqp", "problems": "HS6", "noise": "t2", "seeds": 2}, **changes)
    grid = study.grid
    plan = grid.plan()
    return {
        (
            grid.subjects[cell.problem].name,
            grid.conditions[cell.noise].stream,
            cell.repeat,
            plan.jobs[cell.key].seed,
        )
        for cell in plan.cells
    }


@pytest.mark.parametrize(
    "raw",
    [
        SLOPPY.encode(),
        codecs.BOM_UTF8 + PLAIN.encode(),
        SLOPPY.replace("\n", "\r\n").encode("utf-16"),
        PLAIN.encode("utf-16-be"),
    ],
    ids=["spelling", "mark", "utf-16 with CRLF", "utf-16 unmarked"],
)
def test_a_file_as_people_save_it_is_the_same_study(tmp_path, raw):
    plain = Study(write(tmp_path / "study.toml", PLAIN))
    (tmp_path / "study.toml").write_bytes(raw)
    other = Study("study.toml")
    assert (str(other), keys(other)) == (str(plain), keys(plain))
    assert len(other) == len(set(keys(other))) == 20


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("seedz = 3", "'seedz'. Did you mean 'seeds'"),
        ('name = ""', "name is empty"),
        ("seeds = 0", "seeds must be positive"),
        ("seeds = 2.5", "seeds must be a whole number"),
        ("max_iter = -1", "max_iter must be zero or more"),
        ("tolerances = []", "tolerances must be one or more positive"),
        ("tolerances = [0.1, 0]", "tolerances must be one or more positive"),
        ("scale = -1", "scale must be finite"),
        ("reduction = 1", "reduction must be below 1"),
        ("version = 2\nnovel = 1", "upgrade sqpkit"),
        ('stop = "never"', "stop: 'never'"),
        ('noise = "norml"', "noise: unknown noise 'norml'. Did you mean 'normal'"),
        ("noise = []", "noise is missing or empty"),
        ("irreducible = 3", "irreducible: expected a table"),
        ("irreducible.value = 1", "irreducible needs a noise law"),
        ("irreducible.valu = 1", "irreducible: unknown key: 'valu'"),
        ('problems = "cutest35x"', "problems: unknown problem"),
        ("problems = 7", "problems: expected a set"),
        ('problems = "lost.py:p"', "problems: there is no file"),
        ('plugins = "lost.py"', "plugins: there is no file"),
        ('variants = "slsq"', "variants: unknown preset or baseline 'slsq'. Did you mean 'slsqp'"),
        ('variants = ["tr-ssqp", "TR-SSQP"]', "two variants are called 'tr-ssqp'"),
        ('variants.a = { preset = "tr-ssqp", hessian = "sr2" }', "variants.a: unknown hessian 'sr2'"),
        ('variants.a = { baseline = "slsqp", batch = 3 }', "variants.a: unknown option"),
        ("variants.a.sweep.hessian = []", "variants.a: sweep: hessian has no values"),
        ("quick.seed = 1", "quick: unknown key"),
    ],
)
def test_errors_name_the_file_and_the_key(tmp_path, line, message):
    defaults = [text for text in ('problems = "HS6"', 'variants = "tr-ssqp"') if text[:8] != line[:8]]
    path = write(tmp_path / "mine.toml", "\n".join([*defaults, line]))
    with pytest.raises(sqpkit.ConfigError) as caught:
        Study(path)
    assert str(caught.value).startswith(f"{path}: ")
    assert message in str(caught.value)


def test_one_table_is_one_variant():
    study = Study(variants={"Preset": "tr-ssqp", "hessian": "sr1"}, problems="HS6")
    assert [entrant.label for entrant in study.grid.entrants] == ["tr-ssqp+sr1"]


def test_other_mistakes():
    with pytest.raises(sqpkit.ConfigError, match="variants is missing"):
        Study(problems="HS6")
    with pytest.raises(sqpkit.ConfigError, match=r"no \[quick\] table"):
        Study(variants="tr-ssqp", problems="HS6", quick=True)
    with pytest.raises(sqpkit.ConfigError, match="Did you mean 'paper-5-2'"):
        Study("paper-52")
    with pytest.raises(sqpkit.ConfigError, match="two problems are called 'same'"):
        Study(variants="tr-ssqp", problems=[bowl(2, "same"), bowl(3, "same")])
    random = sqpkit.Expectation(lambda x, batch: batch * x[0], sampler=lambda rng, n: rng.normal(size=n))
    with pytest.raises(sqpkit.ConfigError, match=r"problem 1: .* has no true values"):
        Study(variants="tr-ssqp", problems=sqpkit.Problem(random, [1.0]))


@pytest.mark.parametrize(
    "changes",
    [
        {"seeds": 1e18},
        {"seeds": 30_000},
        {"seeds": 10_000, "stop": "own", "tolerances": [1, 2, 3]},
        {"variants": [{"sweep": {f"oracle.kappa_{kind}": list(range(1, 500)) for kind in "fgh"}}]},
    ],
)
def test_a_huge_grid_is_refused_before_it_is_built(changes):
    with pytest.raises(sqpkit.ConfigError, match="the limit is 1,000,000"):
        Study({"variants": "tr-ssqp", "problems": "cutest35"}, **changes)


def test_sweeps_make_a_variant_for_each_combination():
    sweep = {"hessian.window": [5, 20], "step": [{"order": 1}], "acceptance": {"eta": [0.1, 0.2]}}
    entrants = Study(variants=[{"preset": "tr-ssqp", "sweep": sweep}], problems="HS6").grid.entrants
    assert entrants[1].label == "tr-ssqp (window=5, step=1, eta=0.2)"
    chosen = [(e.solver["hessian"]["window"], e.solver["acceptance"]["eta"]) for e in entrants]
    assert chosen == [(5, 0.1), (5, 0.2), (20, 0.1), (20, 0.2)]


def test_a_variant_file_and_its_plugins_are_found_beside_the_study(tmp_path):
    (folder := tmp_path / "deep").mkdir()
    write(folder / "fast.toml", 'preset = "tr-ssqp"\nhessian = "sr1"')
    write(
        folder / "extra.py",
        "from sqpkit_plugins.hessians.identity import Identity\nclass X(Identity): name = 'x'",
    )
    text = """
        problems = "HS6"
        variants = ["fast.toml", { preset = "tr-ssqp", plugins = "extra.py", hessian = "x" }]
    """
    entrants = Study(write(folder / "study.toml", text)).grid.entrants
    assert [(e.label, e.solver["hessian"]["name"]) for e in entrants] == [("fast", "sr1"), ("tr-ssqp+x", "x")]


def test_noise_settings_are_a_product_and_carry_their_own_tolerances():
    study = Study(
        variants="tr-ssqp",
        problems=["HS6", "hs6", "saddle-7"],
        noise=["none", {"name": "pareto", "shape": 1.5}, stats.gamma(2)],
        scale=[0.1, 1],
        irreducible=[sqpkit.Irreducible(), {"gradient": 0.5, "tolerances": [0.1, 1]}],
    )
    asked = {condition.label: condition.tolerances for condition in study.grid.conditions}
    assert len(asked) == 9
    assert asked["none"] == asked["scipy(distribution=gamma, a=2), scale 1"] == (1e-3,)
    assert asked["pareto(shape=1.5), scale 0.1, irreducible g=0.5"] == (1, 0.1)
    assert len(study) == 9 * 2 * 5


def test_seeds_depend_on_problem_noise_and_repeat_alone():
    base = seeds()
    assert base == seeds(variants=["slsqp", "tr-ssqp2"], tolerances=[1, 2], stop="own", max_iter=3)
    wider = seeds(problems=["HS7", "hs6"], noise=["normal", "t2"], seeds=3)
    assert base < wider
    assert len({row[-1] for row in wider}) == len(wider) == 12
    assert seeds(first_seed=1, seeds=1) < base


def test_bundled_studies_have_the_paper_s_grids_and_a_quick_setting():
    assert len(Study("paper-5-2")) == 35 * 5 * 6 * 5
    assert len(Study("PAPER_5_3")) == 35 * 5 * 6 * 5 * 8
    for name in registry().table("study"):
        assert len(Study(name, quick=True)) <= len(Study(name)) / 5
    assert repr(Study("paper-5-2", quick=True, seeds=2)) == "<Study paper-5-2-quick: 1,050 runs>"


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("noise = " + "[" * 2000 + "]" * 2000, "32 deep"),
        ("noise = " + "[" * 40 + "]" * 40, "32 deep"),
        ("noise = " + "{a = " * 2000 + "1" + "}" * 2000, "32 deep"),
        ("variants.a.sweep" + ".a" * 200_000 + " = 1", "32 deep"),
        ("[variants" + '."a"' * 200_000 + "]", "32 deep"),
        ('variants.a."hessian' + ".a" * 2000 + '" = 1', "32 deep"),
        ("seeds = " + "9" * 5000, "300 digits"),
        ("seeds = 0x" + "f" * 5000, "300 digits"),
        ("scale = " + "9" * 400, "300 digits"),
        ("first_seed = 1e19", r"first_seed must be at most 9e\+18"),
    ],
    ids=lambda text: text[:24],
)
def test_what_passes_a_limit_is_refused_with_the_limit(tmp_path, line, words):
    with pytest.raises(sqpkit.ConfigError, match=f"big.toml: .*{words}"):
        Study(write(tmp_path / "big.toml", f'problems = "HS6"\n{line}'))


def test_the_limits_hold_for_keywords_and_spare_text_and_long_lists(tmp_path):
    endless = []
    endless.append(endless)
    for changes in ({"noise": endless}, {"seeds": 10**5000}):
        with pytest.raises(sqpkit.ConfigError, match="at most"):
            Study(variants="slsqp", problems="HS6", **changes)
    text = f"""
        # {"." * 99}
        description = "{"." * 99}"
        tolerances = {[k + 0.5 for k in range(99)]}
        first_seed = 9e18
        max_iter = 1e30
    """
    study = Study(write(tmp_path / "wide.toml", text), variants="tr-ssqp", problems=bowl(), seeds=1)
    runs = study.run(workers=0).runs
    assert runs["solved"].all() and runs["repeat"].tolist() == [9 * 10**18] * 99


def test_paired_noise_is_a_setting_of_its_own_with_the_same_seeds():
    given = {"variants": "tr-ssqp", "problems": bowl(), "seeds": 1}
    both = Study(given, noise=[{"name": "normal", "paired": False}, {"name": "normal", "Paired": "yes"}])
    conditions, plan = both.grid.conditions, both.grid.plan()
    assert [condition.label for condition in conditions] == ["normal", "normal, paired"]
    assert ["paired" in condition.noise.apply(bowl()).traits for condition in conditions] == [False, True]
    assert keys(Study(given, noise="normal")) == keys(both)[:1] != keys(both)[1:]
    assert len({job.seed for job in plan.jobs.values()}) == 1
    with pytest.raises(sqpkit.ConfigError, match="neither irreducible"):
        Study(given, noise={"name": "normal", "paired": True}, irreducible={"value": 0.1})
