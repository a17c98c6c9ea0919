"""Every example and corollary of Wang's chapter 2."""

import numpy as np
import pandas as pd
import pytest

import bayestf as bt

T = np.arange(7.0) - 3
LINE, SLOPE = np.column_stack([1 + 0 * T, T]), (T + 4)[:, None]
GENERAL = np.random.default_rng(0).normal(size=(7, 3))
R = 0.5 ** np.abs(T[:, None] - T)
STRUCTURES = {
    "independent": lambda cov: cov[0, 0] * np.eye(len(cov)),
    "exchangeable": lambda cov: np.where(np.eye(len(cov)), cov[0, 0], cov[0, -1]),
    "diagonal": lambda cov: np.diag(cov.diagonal()),
    "ma1": lambda cov: cov[0, 0] * np.eye(len(cov)) + cov[0, 1] * (np.eye(len(cov), k=1) + np.eye(len(cov), k=-1)),
}


def verdict(Z, errors="independent", **options):
    """Where it is no, the two sets of parameters are valid, differ, and give the same covariance."""
    found = bt.identifiability(Z, errors, **options)
    assert found.reason.startswith("Identifiable" if found else "Not identifiable")
    assert len(found.witnesses) == (0 if found else 2)
    totals = []
    for one in found.witnesses:
        designs, covs = (Z, one["error_cov"]) if isinstance(Z, list) else ([Z], [one["error_cov"]])
        assert min(np.linalg.eigvalsh(cov)[0] for cov in (one["random_cov"], *covs)) > 0
        for cov in covs if isinstance(errors, str) and errors in STRUCTURES else ():
            assert cov == pytest.approx(STRUCTURES[errors](cov), abs=1e-6)
        parts = [z @ one["random_cov"] @ z.T + cov for z, cov in zip(designs, covs, strict=True)]
        if options.get("response"):
            assert one["response_variance"] > 0
            with_u = one["random_cov"] @ one["slopes"]
            parts += [with_u, with_u @ one["slopes"] + one["response_variance"]]
        totals.append(np.concatenate([np.ravel(part) for part in parts]))
    if totals:
        assert totals[0] == pytest.approx(totals[1])
        assert not np.allclose(*(one["random_cov"] for one in found.witnesses), rtol=1e-3, atol=0)
    return found.identifiable


def test_examples_2_2_unrestricted_errors():
    assert not verdict(GENERAL, "unrestricted")
    assert not verdict(GENERAL, "unrestricted", random=R[:3, :3])
    ratios = bt.identifiability(GENERAL, "unrestricted", random=R[:3, :3]).witnesses[1]["random_cov"] / R[:3, :3]
    assert np.ptp(ratios) < 1e-12


def test_section_2_3_something_is_known():
    assert verdict(GENERAL, "unrestricted", random="known")
    assert verdict(GENERAL, "known")
    assert verdict(GENERAL, "ratio")
    assert not verdict(np.hstack([LINE, SLOPE]), "known")


def test_corollary_2_4_1_exchangeable():
    assert verdict(SLOPE, "exchangeable")
    assert verdict(GENERAL, "exchangeable")
    assert not verdict(LINE[:, :1], "exchangeable")
    assert not verdict(LINE, "exchangeable")
    assert not verdict(LINE * [1e-6, 1e6], "exchangeable")
    assert verdict(LINE, "exchangeable", random=np.eye(2))


def test_corollary_2_4_2_diagonal():
    assert verdict(SLOPE, "diagonal")
    assert verdict(LINE, "diagonal")
    assert not verdict(np.eye(7, 1), "diagonal")
    assert not verdict(np.column_stack([np.ones(7), np.eye(7)[0] - 1 / 7]), "diagonal")


@pytest.mark.parametrize("width", range(1, 6))
def test_corollary_2_4_3_with_examples_2_4_1_and_2_4_2(width):
    for Z in (np.vander(T, width), np.random.default_rng(width).normal(size=(7, width))):
        assert verdict(Z)
        assert verdict(Z, R)
        assert verdict(Z, "ma1")


def test_the_limits_of_those_examples():
    assert not verdict(np.vander(T[:3], 3))
    assert not verdict(np.vander(T[:3], 3), R[:3, :3])
    # By Lemma 2.4.1, a difference of two MA(1) matrices has at most one zero eigenvalue.
    assert not verdict(np.linalg.eigh(np.eye(7, k=1) + np.eye(7, k=-1))[1][:, 1:], "ma1")


def test_corollary_2_4_4_many_subjects():
    short = [LINE[:1], LINE[2:4], LINE[2:4]]
    assert verdict([*short, LINE], shared=False)
    assert not verdict(short[1:])
    # No subject is identifiable alone, but with the errors shared they are together.
    assert verdict([LINE[:2], LINE[3:5], LINE[[1, 6]]])
    assert not verdict([LINE, LINE[:5]], "exchangeable")


def test_section_2_5_with_a_response():
    assert not verdict(GENERAL, "unrestricted", response=True)
    assert not verdict(LINE, "exchangeable", response=True)
    assert verdict(GENERAL, R, response=True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((LINE, "ar1"), "errors='ar1' is not known"),
        (("Z",), "Z must be a matrix"),
        ((LINE, np.eye(3)), "conforms with Z"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(bt.BayestfError, match=message):
        bt.identifiability(*arguments)


def test_models_apply_it():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.repeat(range(30), 2), "x": [0, 1] * 30, "y": rng.normal(size=60)})
    with pytest.raises(bt.BayestfError, match="cannot be told apart from that of the noise"):
        bt.GAM("y ~ x + (1 + x | g)", data)
    assert bt.GAM("y ~ x + (1 + x | g)", data.assign(x=rng.normal(size=60))).fit().params["estimate"].notna().all()
    table = pd.DataFrame({"g": np.repeat(range(30), 2), "t": [0, 1, 2, 3] * 15, "z": rng.normal(size=60)})
    with pytest.raises(bt.BayestfError, match="and the noise cannot be told apart"):
        bt.FunctionalRegression("y ~ 1", data[::2], subject="g", curves=bt.Curves(table, "z", "t"), components=3).fit()
