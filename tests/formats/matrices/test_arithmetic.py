"""MATLAB's arithmetic in the matrices of a study."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from cmdp_lp.errors import InputError
from cmdp_lp.formats.matrices.arithmetic import evaluate
from cmdp_lp.formats.studies.study import read_plant


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("eye(2)*0.5", [[0.5, 0], [0, 0.5]]),
        ("-eye(2,3);", [[-1, 0, 0], [0, -1, 0]]),
        ("zeros(size([1 2])) + ones(1, 2)/4", [[0.25, 0.25]]),
        ("[0 1; 9.81/0.3 -2*pi]", [[0, 1], [32.7, -2 * math.pi]]),
        ("[1 -2, 1 - 2, 1-2, 1- 2 +3]", [[1, -2, -1, -1, -1, 3]]),
        ("[2 * -3 (1 -2) sqrt(5 -1) 2 ^ 2]", [[-6, -1, 2, 4]]),
        ("[-2^2 2^-1 2^3^2 1/2*4 1e-3 .5 5. --1]", [[-4, 0.5, 64, 2, 0.001, 0.5, 5, 1]]),
        ("2.^[1 2] + 1./[1 2] + 2.*[1 2]", [[5, 8.5]]),
        ("[[1 2]' [3 4].']", [[1, 3], [2, 4]]),
        ("[1 2]'*[1 2]", [[1, 2], [2, 4]]),
        ("[1 1; 0 1]^3 + [2 0; 0 4]^-1", [[1.5, 3], [0, 1.25]]),
        ("[1 2; 0 1]\\[5; 2]", [[1], [2]]),
        ("[1 4]/[1 2; 0 1]", [[1, 2]]),
        ("inv(diag([1e-12 1e12]))", [[1e12, 0], [0, 1e-12]]),
        ("[zeros(2,1) eye(2); -1, [], -2 -3]", [[0, 1, 0], [0, 0, 1], [-1, -2, -3]]),
        ("blkdiag(1, [2 3])", [[1, 0, 0], [0, 2, 3]]),
        ("kron([1 2], [1; 3])", [[1, 2], [3, 6]]),
        ("diag([7], 1) + diag(diag([1 2; 3 4]))", [[1, 7], [0, 4]]),
        ("% the cart\n[1 2 % it's [odd];\n 3 ... more\n -4;\n] % done", [[1, 2], [3, -4]]),
        ("[1\n%{\n2\n%}\n3]", [[1], [3]]),
        ("[−1 2]’", [[-1], [2]]),
    ],
)
def test_values(text, value):
    np.testing.assert_allclose(evaluate(text, {}, "A"), np.array(value, dtype=float), rtol=1e-15, strict=True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[1 2; 3]", "row 2 has 1 entries"),
        ("[1 2]*[1 2]", "cannot multiply 1×2 by 1×2, at character 6"),
        ("[1 2] + [1 2 3]", "do not match"),
        ("1/(1/0)", "not a finite number"),
        ("sqrt(-1)", "not a finite number"),
        ("inv([1 2; 2 4])", "singular"),
        ("1/[1 2]", r"\./ works by entry"),
        ("[1 2]^2", r"\.\^ works by entry"),
        ("[2pi]", "expected an operator"),
        ("1,5", "expected an operator"),
        ("5%", "0.05"),
        ("[1 2", "expected ']', at the end"),
        ("eyes(2)", "did you mean 'eye'"),
        ("__import__('os')", "not a number"),
        ("eye(2.5)", "whole number"),
        ("ones(1e9)", "limit is 200"),
        ("kron(eye(200), eye(200))", "limit is 200"),
        ("[eye(200) eye(200)]", "limit is 200"),
        pytest.param("(" * 999 + "1" + ")" * 999, "levels of brackets", id="deep"),
        pytest.param("+eye(200)" * 999, "entries worked out", id="long"),
    ],
)
def test_faults(text, message):
    with pytest.raises(InputError, match=f"^A: .*{message}"):
        evaluate(text, {}, "A")


@given(
    arrays(
        float, array_shapes(min_dims=2, max_dims=2), elements=st.floats(allow_nan=False, allow_infinity=False)
    ),
    st.sampled_from([" ", ",", " , ", "\t", " ...\n"]),
    st.sampled_from([";", "\n", "; % next\n", ";\r\n"]),
)
def test_a_matrix_that_is_typed_out_reads_back(matrix, between, below):
    text = below.join(between.join(map(repr, row)) for row in matrix.tolist())
    assert np.array_equal(evaluate(f"[{text}]", {}, "A"), matrix)


def test_the_largest_matrix_can_be_typed_out():
    text = ";".join([" -1.5e-3" * 200] * 200)
    assert np.array_equal(evaluate(f"[{text}]", {}, "A"), np.full((200, 200), -1.5e-3))


STUDY = """[plant]
process_noise = "B*B' + eye(size(A)) % as in plant.mat"
A = "[0 1; -1 2]"
B = [0, 2]
C = [3, 1]
measurement_noise = "R/10"
[cost]
Q = "C'*C"
R = 5
"""


def test_matrices_use_one_another_in_the_shape_that_they_have_in_the_study(write):
    plant, cost = read_plant(write(STUDY, "study.toml"))
    assert plant.process_noise.tolist() == [[1, 0], [0, 5]]
    assert (plant.measurement_noise.tolist(), cost.Q.tolist()) == ([[0.5]], [[9, 3], [3, 1]])


def test_a_circle_of_matrices_is_named(write):
    with pytest.raises(InputError, match="measurement_noise needs R needs measurement_noise"):
        read_plant(write(STUDY.replace("R = 5", 'R = "measurement_noise"'), "study.toml"))
