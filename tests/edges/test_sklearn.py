import pickle

import numpy as np
import pytest
import scipy.sparse
from sklearn import datasets, decomposition, kernel_ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from gpurandla.sklearn import PCA, KernelRidge, RandomProjection, TruncatedSVD
from tests.support.matrices import distance

X, Y = (part[:600] for part in datasets.load_digits(return_X_y=True))
FORMS = [np.asarray, scipy.sparse.csr_array]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize(
    "estimator",
    [PCA(), TruncatedSVD(1), RandomProjection(3), KernelRidge(), KernelRidge(kernel="rbf")],
    ids=repr,
)
def test_check_estimator(estimator):
    assert {check["status"] for check in check_estimator(estimator)} <= {"passed", "skipped"}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (PCA(5, whiten=True), decomposition.PCA(5, whiten=True, svd_solver="full")),
        (PCA(0.8), decomposition.PCA(0.8, svd_solver="full")),
        (TruncatedSVD(5), decomposition.TruncatedSVD(5, algorithm="arpack")),
    ],
)
def test_same_attributes_as_scikit_learn(on, ours, theirs, form):
    scores = on(ours.fit_transform, form(X))
    assert distance(theirs.fit_transform(X), scores) < 1e-8
    for name in (name for name in vars(theirs) if name.endswith("_") and name[0] != "_"):
        assert distance(getattr(theirs, name), on.get(getattr(ours, name))) < 1e-8, name
    assert distance(theirs.inverse_transform(scores), on(ours.inverse_transform, scores)) < 1e-8
    assert list(ours.get_feature_names_out()) == list(theirs.get_feature_names_out())


def test_ridge_and_projection(on):
    expected = kernel_ridge.KernelRidge(kernel="poly", degree=2).fit(X / 16, Y)
    model = KernelRidge(kernel="poly", degree=2).fit(*on.put((X / 16, Y)))
    assert distance(expected.dual_coef_, on.get(model.dual_coef_)) < 1e-6
    projection = RandomProjection(8, sketch="srft").fit(on.put(X))
    copy = pickle.loads(pickle.dumps(projection))
    assert distance(X @ projection.components_.T, on(copy.transform, X)) < 1e-14


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("reducer", [PCA, TruncatedSVD, RandomProjection])
def test_grid_search(reducer, form):
    pipeline = make_pipeline(
        reducer(random_state=0),
        KernelRidge(0.1, kernel="rbf", gamma=5e-4, random_state=0),
    )
    name = f"{reducer.__name__.lower()}__n_components"
    search = GridSearchCV(pipeline, {name: [2, 30]}, cv=2, error_score="raise").fit(form(X), Y)
    assert search.best_params_[name] == 30 and search.best_score_ > 0.5
