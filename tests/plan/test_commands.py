import json
import shlex
import subprocess
import sys

import pytest
from click.testing import CliRunner

from keylessfs import schemes
from keylessfs.cli.plan import command as plan_command
from keylessfs.cli.schemes import command as schemes_command
from keylessfs.config import parse_options
from keylessfs.errors import Error, UsageError

PAPER = "--backends 14 --scheme binary --option code=15,5,7 --option cipher=false"


def run(arguments, command=plan_command):
    return CliRunner().invoke(command, arguments, catch_exceptions=False).output


def plans(arguments):
    return json.loads(run(arguments + " --json"))["plans"]


@pytest.mark.parametrize(
    ("risk", "probability", "nines"),
    [("0.008", 0.999629306, 3), ("0.3%", 0.999980360, 4), ("0.001,0.001,0.001", 0.999999272, 6)],
)
def test_equation_12_for_the_papers_code(risk, probability, nines):
    [plan] = plans(f"{PAPER} --risk {risk}")
    bare = plan["bare_code"]
    assert (round(bare["probability"], 9), bare["nines"]) == (probability, nines)
    assert (plan["c"], bare["trade"], plan["trade"]) == (2, "2d + e <= 5", "d + e <= 5")
    assert plan["probability"] > bare["probability"] > plan["keyed"]["probability"]
    assert f"{probability:.9f}" in run(f"{PAPER} --risk {risk}")


def test_availability_of_three_of_five():
    best = plans("--backends 5 --threshold 3 --uptime 0.9")[0]
    assert best["read_availability"] == pytest.approx(0.99144)
    assert best["write_availability"] == pytest.approx(0.9**5 + 5 * 0.9**4 * 0.1)


def test_plans_come_safest_first_and_each_saves_space_over_those_above():
    listed = plans("--backends 7")
    assert (listed[0]["scheme"], listed[0]["secrecy"]) == ("compact", "cipher")
    assert [plan["failure"] for plan in listed] == sorted(plan["failure"] for plan in listed)
    assert {plan["secrecy"] for plan in listed} == {"cipher", "perfect"}
    for secrecy in ("cipher", "perfect"):
        overheads = [plan["overhead"] for plan in listed if plan["secrecy"] == secrecy]
        assert overheads == sorted(set(overheads), reverse=True)


def test_the_threshold_follows_the_greater_risk():
    assert plans("--backends 7 --risk 10%,0,0.0001%")[0]["threshold"] == 6
    assert plans("--backends 7 --risk 0.0001%,0,10%")[0]["threshold"] == 2


def test_a_vector_takes_one_backend_more_than_its_sum():
    best = plans("--vector 2,1,2")[0]
    assert (best["backends"], best["threshold"]) == (6, 3)
    assert plans("--vector 2,1,2 --backends 10")[0]["threshold"] == 7
    assert plans("--vector 0,3,0")[0]["backends"] == 7
    with pytest.raises(Error, match="it takes 6"):
        run("--vector 2,1,2 --backends 5")


def test_a_target_of_nines_gets_the_fewest_backends_and_the_least_space():
    best = plans("--nines 5")[0]
    assert best["nines"] >= 5 > plans(f"--backends {best['backends'] - 1}")[0]["nines"]
    enough = [plan["overhead"] for plan in plans("--backends 12") if plan["nines"] >= 5]
    assert plans("--backends 12 --nines 5")[0]["overhead"] == min(enough)
    with pytest.raises(Error, match="up to 64 backends"):
        run("--nines 90")


def test_a_weak_setting_shows_only_when_asked_for():
    assert "weak" not in {plan["secrecy"] for plan in plans("--nines 1")}
    assert plans("--nines 1 --scheme perfect")[0]["secrecy"] == "perfect"
    assert "--allow-weak" in plans("--backends 5 --scheme vandermonde")[0]["init"]


def test_the_init_command_makes_the_setting_that_was_rated():
    for plan in plans("--backends 7") + plans("--backends 7 --scheme binary"):
        words = shlex.split(plan["init"])[3:]
        flags = list(zip(words[::2], words[1::2], strict=True))
        scheme = schemes.create(
            dict(flags)["--scheme"],
            words.count("--backend"),
            int(dict(flags)["--threshold"]),
            parse_options(value for flag, value in flags if flag == "--option"),
        )
        assert (scheme.traits.privacy, scheme.traits.overhead) == (plan["c"], plan["overhead"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "give --backends"),
        ("--backends 0", "nearest is 1"),
        ("--backends 65", "nearest is 64"),
        ("--backends 5 --threshold 6", "nearest is 5"),
        ("--backends 5 --scheme perfekt", "Did you mean perfect"),
        ("--nines 3 --scheme perfekt", "Did you mean perfect"),
        ("--nines 3 --scheme compact --option split=1", "no option"),
        ("--backends 5 --option split=1 --option privacy=1", "no scheme has"),
        ("--backends 5 --risk 0,01", "one figure"),
        ("--backends 5 --risk 2", "0.01 or 1%"),
        ("--backends 5 --risk 0", "above 0"),
        ("--backends 5 --uptime nan", "from 0 to 1"),
        ("--vector 1,2", "three whole numbers"),
    ],
)
def test_a_bad_request_is_refused_with_the_fix(arguments, message):
    with pytest.raises(UsageError, match=message):
        run(arguments)


def test_both_pictures_are_drawn(tmp_path):
    run(f"--backends 6 --draw-region {tmp_path}/r.svg --draw-nines {tmp_path}/n.png")
    assert "Resilience on 6 backends" in (tmp_path / "r.svg").read_text()
    assert (tmp_path / "n.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(Error, match="can't write"):
        run(f"--backends 3 --draw-nines {tmp_path}/absent/n.png")


def test_the_table_of_schemes_says_what_each_leaks():
    output = " ".join(run("--backends 7", schemes_command).split())
    assert "compact 4 of 7 1.75x (3, 1, 2)" in output
    for name in schemes.NAMES:
        traits = schemes.create(name, 7).traits
        warning = "Weak, so it needs --allow-weak. " if traits.weak else ""
        assert f"{name} {warning}{traits.secrecy[:30]}" in output


def test_help_does_not_wait_for_numpy():
    code = "import sys, keylessfs.cli.plan, keylessfs.cli.schemes; print('numpy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"
