"""The Hessian of a small trained network, as curvlinops offers it, against the exact one."""

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator, eigsh
from sklearn.datasets import load_digits

import gpurandla as gr

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.script")
torch = pytest.importorskip("torch")


@pytest.fixture(scope="module")
def hessian():
    """The operator, and its eigenvalues from the matrix that autograd gives."""
    curvlinops = pytest.importorskip("curvlinops")
    torch.manual_seed(0)
    X, y = (torch.tensor(part[:300]) for part in load_digits(return_X_y=True))
    layers = torch.nn.Linear(64, 12), torch.nn.Tanh(), torch.nn.Linear(12, 10)
    X, model, loss = X / 16, torch.nn.Sequential(*layers).double(), torch.nn.CrossEntropyLoss()
    optimizer = torch.optim.Adam(model.parameters(), 0.02)
    for _ in range(40):
        optimizer.zero_grad()
        loss(model(X), y).backward()
        optimizer.step()
    named = dict(model.named_parameters())

    def of_flat(flat):
        parts = flat.split([p.numel() for p in named.values()])
        values = {name: x.view_as(p) for (name, p), x in zip(named.items(), parts, strict=True)}
        return loss(torch.func.functional_call(model, values, X), y)

    flat = torch.nn.utils.parameters_to_vector(model.parameters()).detach()
    exact = np.linalg.eigvalsh(torch.autograd.functional.hessian(of_flat, flat))
    return curvlinops.HessianLinearOperator(model, loss, list(model.parameters()), [(X, y)]), exact


@pytest.mark.parametrize("memory", [None, "200kB", "30kB"])
def test_the_trace(hessian, memory):
    found = gr.trace(hessian[0], memory=memory, rng=0)
    assert abs(found.value - hessian[1].sum()) < 4 * found.stderr < 0.3 * hessian[1].sum()


@pytest.mark.parametrize("which", ["LA", "SA"])
def test_both_ends(hessian, which):
    (H, exact), products = hessian, []
    exact = exact if which == "SA" else exact[::-1]

    def counted(x):
        products.append(1)
        return (H @ torch.tensor(x)).numpy()

    for seed in range(3):
        products.clear()
        eigsh(LinearOperator(H.shape, counted, dtype=float), 1, which=which, tol=1e-2, rng=seed)
        one = gr.reigh(H, 1, which=which, rng=seed)
        assert one.converged and one.eigenvalues.tolist() == pytest.approx(exact[:1], rel=1e-2)
        assert one.n_passes <= 1.5 * len(products) and isinstance(one.eigenvectors, torch.Tensor)
    three = gr.reigh(H, 3, which=which, rng=0)
    assert three.converged and three.eigenvalues.tolist() == pytest.approx(exact[:3], rel=1e-2)


def test_the_density(hessian):
    found = gr.spectral_density(hessian[0], rng=0)
    grid, density, stderr = (x.numpy() for x in (*found, found.stderr))
    offsets = (grid - hessian[1][:, None]) / found.width
    truth = np.exp(-(offsets**2) / 2).mean(axis=0) / (found.width * (2 * np.pi) ** 0.5)
    assert np.trapezoid(abs(density - truth), grid) < 3 * np.trapezoid(stderr, grid) < 0.1
