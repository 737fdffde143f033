"""How an ode problem may be written, and what is said of one that is wrong."""

import pytest

import fem_cli
from fem_cli import InputError

HEAD = "probes: [0.5]\nparameters: {k: 2}\nproblem:\n  type: ode\n  domain: {x: [0, 1]}\n"
ENDS = "{left: [u = 0], right: [u = 0]}"


def run(folder, equations, boundary=ENDS, more=""):
    path = folder / "case.yaml"
    text = f"{HEAD}  equations: {equations}\n  boundary: {boundary}\n{more}"
    path.write_text(text, encoding="utf-8")
    return fem_cli.run(path)


@pytest.mark.parametrize(
    ("equations", "boundary"),
    [
        ("-u'' = k", ENDS),
        ("[u''(x) + 2 = 0*u(x)]", ENDS),
        ("[u(x)'' = -2]", "{Left: u = 0, right: u(1) = 0}"),
        ("[−u″ = 2]", "{default: u = 0}"),
        ("[u′′ = -2]", "[u(0) = 0, u(1) = 0]"),
        ("[u’’ = -2]", "u(0) = u(1) = 0"),
        ('[u" = -2]', "[u(0) = 0, u'(0) = -u'(1) + u(1)]"),
        ("\n    u'' = if(x < 2, -2, max(1, 2)), v' = 1", "{left: [u = 0, v = 0], right: u = 0}"),
        ("[\"(k*u')' = -4\"]", '{left: "u = 0, u\' = 1"}'),
        ("\n    - y' = z\n    - z' = -2", "{left: y = 0, right: y = x - 1}"),
        ("[gamma'' = -2*r', r' = 1]", "{left: gamma = r = 0, right: gamma = 0}"),
    ],
)
def test_the_ways_to_write_one_parabola(tmp_path, equations, boundary):
    assert run(tmp_path, equations, boundary).probes == pytest.approx([0.25])


@pytest.mark.parametrize(
    ("equations", "boundary", "line", "words"),
    [
        ("[u''' = u]", ENDS, 7, "needs 3 conditions, since u has order 3, but there are 2; add 1"),
        ("['u'' = u']", ENDS, 7, "needs 1 condition.*remove 1.*YAML reads '' as one prime"),
        ("[u'' = u]", "{left: u'' = 0, right: u = 0}", 7, "conditions go up to u'"),
        ("[u'' = v']", ENDS, 6, "no equation determines . *; there are 2 functions"),
        ("[u' + v' = 1, u = v]", ENDS, 6, "no equation determines"),
        ("[u'' = 1, u' = 2]", ENDS, 6, "2 equations for the functions u"),
        ("[u'' + u]", ENDS, 6, 'no "=".*"= 0"'),
        ("[u'' == u]", ENDS, 6, 'not "=="'),
        ("[u'' = u = 1]", ENDS, 6, 'one "="'),
        ("[u'' = v]", ENDS, 6, 'unknown name "v": a function must carry a prime'),
        ("[u'' = du/dx]", ENDS, 6, "with primes"),
        ("[u'' = u_x]", ENDS, 6, "with primes"),
        ("[u'' = t]", ENDS, 6, "variable of an ode problem is x"),
        ("[u = 1]", ENDS, 6, "no name carries a prime"),
        ("[u'' = k']", ENDS, 6, "k is a parameter"),
        ("[u'' = u(1 - u)]", ENDS, 6, r"write u\*\(...\)"),
        ("[u^(4) = u'']", ENDS, 6, "a derivative or a power"),
        ("[u'' = sin(u)']", ENDS, 6, "a prime goes after"),
        ("[\"(if(x < 0.5, 1, 9)*u')' = 1\"]", ENDS, 6, "may jump"),
        ("[(k - 2)*u'' + u' = 1]", ENDS, 6, "the factor of u'' is 0"),
        ("[u'' = log(x - 0.5)]", ENDS, 6, "not a number at x = "),
        ("[u'' + pi^2*u = 1]", ENDS, 6, "resonant"),
        ("[u'' + pi^2*u = 0]", ENDS, 6, "resonant"),
        ("[u'' = 1]", "{left: u' = 0, right: u' = 1}", 6, "resonant"),
        ("[u'' = 1]", "{left: [u = 0, 2*u = 0]}", 6, "resonant"),
        ("[u'' = 1]", "{left: 0, right: 1}", 7, "as in u = 0"),
        ("[u'' = 1]", "{left: {neumann: 0}, right: u = 1}", 7, "expected an equation"),
        ("[u'' = 1]", "{left: u = 0, top: u = 1}", 7, "unknown boundary name"),
        ("[u'' = 1]", "{left: u = 0, right: 1 = 1}", 7, "no unknown function"),
        ("[u'' = 1]", "{left: u = 0, right: u(0) = 1}", 7, "move it under left"),
        ("[u'' = 1]", "[u(0) = 0, u(0.5) = 1]", 7, "not at an end"),
        ("[u'' = 1]", "[u(0) = 0, u = 1]", 7, "at which end"),
        ("[u'' = max(x, 1)]", ENDS, 6, "quote the whole formula"),
    ],
)
def test_a_fault_is_named_with_its_line(tmp_path, equations, boundary, line, words):
    with pytest.raises(InputError, match=f"case.yaml:{line}.*{words}"):
        run(tmp_path, equations, boundary)


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ("  constants: {c: 1}\n", "3 conditions, since u has order 2 and c is an unknown constant"),
        ("  constants: {k: 1}\n", "k is already a parameter"),
        ("  periodic: [x]\n", "needs 0 conditions, since the ends are periodic"),
        ("  source: 1\n", "has its terms in equations"),
        ("  exact: {v: x}\n", "unknown field"),
        ("nonlinear: {method: picard}\n", "use newton"),
        ("stabilisation: supg\n", "collocation"),
        ("time: {end: 1}\n", "has no time"),
    ],
)
def test_keys_that_do_not_go_with_it(tmp_path, more, words):
    with pytest.raises(InputError, match=words):
        run(tmp_path, "[u'' = u^2 + 1]", more=more)


def test_equations_ask_for_their_type():
    with pytest.raises(InputError, match=r"problem.type: .* needs type: ode"):
        fem_cli.run({"problem": {"type": "bvp", "domain": {"x": [0, 1]}, "equations": "u' = 1"}})
