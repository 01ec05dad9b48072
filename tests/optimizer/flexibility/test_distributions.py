import re

import numpy as np
import pytest

from optimizer.errors import InputError
from optimizer.flexibility.distributions import Samples, parse_distribution


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("lomax:10,1", "no mean"),
        ("pareto:1,0.5", "no mean"),
        ("lomax:10", "lomax:SCALE,SHAPE"),
        ("uniform:a,b", "uniform:LOW,HIGH"),
        ("uniform:5,2", "HIGH is below LOW"),
        ("uniform:-1,2", "LOW must lie between 0"),
        ("exponential:0", "MEAN must lie"),
        ("exponential:nan", "MEAN must lie"),
        ("constant:inf", "SECONDS must lie"),
        ("lognormal:1,90", "too large"),
        ("lomaks:1,2", "did you mean 'lomax'"),
        ("", "unknown distribution"),
        ("missing.txt", "no such file"),
    ],
)
def test_bad_distributions(text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        parse_distribution(text)


def test_samples_from_a_spreadsheets_column(tmp_path):
    path = tmp_path / "times.csv"
    path.write_text("seconds\r\n# measured\r\n\r\n" + "\r\n".join(map(str, range(11))), encoding="utf-16")
    assert parse_distribution(str(path)).mean == parse_distribution(f"samples:{path}").mean == 5


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1\n2\n3\n", "too few samples: it has 3"),
        ("1\n-2\n", "line 2"),
        ("1\nnan\n", "line 2"),
        ("1,5\n", "line 1"),
    ],
)
def test_bad_samples(tmp_path, content, message):
    (tmp_path / "times").write_text(content)
    with pytest.raises(InputError, match=message):
        parse_distribution(str(tmp_path / "times"))


def test_samples_are_treated_exactly():
    times, caps = np.array([0, 1, 1, 4, 9.0]), np.array([0, 1, 2.5, 9, 20])
    samples = Samples(times)
    assert samples.capped_mean(caps) == pytest.approx([np.minimum(times, cap).mean() for cap in caps])
    assert samples.at_least(caps) == pytest.approx([(times >= cap).mean() for cap in caps])
