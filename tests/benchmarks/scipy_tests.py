"""SciPy's own tests of SLSQP and trust-constr, with `sqpkit.scipy_method` swapped in.

Run ``python tests/benchmarks/scipy_tests.py [--tol NUMBER] [-k PATTERN]``. A case counts if it calls
``minimize`` with one of the two methods. ``--tol`` is for the cases that give none. The exit code is 1 if a
failure is not among the differences that docs/using/from-scipy.md lists.
"""

import argparse
import collections
import re
import sys
import tempfile
import warnings
from pathlib import Path

import pytest
from scipy import optimize

import sqpkit

FILES = ("test_slsqp.py", "test_minimize_constrained.py", "test_constraint_conversion.py")
DIFFERENCES = {
    "test_raise_exception|test_gh20665|test_warn_": "SciPy refuses or warns where sqpkit need not",
    "test_issue_18882": "SciPy is expected to fail on a problem that sqpkit solves",
    "test_callback|test_issue_9044": "SciPy's own messages, statuses and counts",
}
DIGITS = "x is within 1e-6, where seven digits or an exact 0 are expected"


def difference(case, message):
    """The documented difference that explains a failure, if one does."""
    for cases, why in DIFFERENCES.items():
        if re.search(cases, case):
            return why
    off = re.search(r"Max absolute difference among violations: (\S+)", message)
    return DIGITS if off and float(off[1]) <= 1e-6 else None


class Swap:
    def __init__(self, tol):
        self.tol = tol
        self.called, self.passed, self.failed = False, 0, {}

    def minimize(self, fun, x0, args=(), method=None, **keywords):
        name = method or ("slsqp" if keywords.get("constraints") else "")
        if name.lower() not in ("slsqp", "trust-constr"):
            return optimize.minimize(fun, x0, args, method, **keywords)
        self.called = True
        keywords.setdefault("tol", self.tol)
        keywords["options"] = {"seed": 0, **(keywords.get("options") or {})}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "sqpkit ignores")
            return optimize.minimize(fun, x0, args, sqpkit.scipy_method, **keywords)

    def pytest_runtest_setup(self, item):
        self.called, item.module.minimize = False, self.minimize

    def pytest_runtest_logreport(self, report):
        if report.when == "call" and self.called:
            self.passed += report.passed
            if report.failed:
                self.failed[report.nodeid.partition("::")[2]] = " ".join(
                    report.longrepr.reprcrash.message.split()
                )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tol", type=float)
    given, others = parser.parse_known_args()
    swap = Swap(given.tol)
    files = [str(Path(optimize.__file__).with_name("tests") / name) for name in FILES]
    with tempfile.TemporaryDirectory() as empty:
        quiet = ["-p", "no:terminal", "-p", "no:cacheprovider", "--rootdir", empty]
        pytest.main([*files, *quiet, *others], plugins=[swap])
    print(f"{swap.passed} of {swap.passed + len(swap.failed)} cases pass")
    kinds = collections.defaultdict(list)
    for case, message in swap.failed.items():
        kinds[difference(case, message)].append(case)
    unexplained = kinds.pop(None, [])
    for why, cases in kinds.items():
        print(f"{len(cases):3} {why}")
    for case in unexplained:
        print(f"UNEXPLAINED {case}: {swap.failed[case]:.300}")
    return bool(unexplained) or not swap.passed


if __name__ == "__main__":
    sys.exit(main())
