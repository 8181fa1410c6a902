"""The estimators of `dask_cpcode.linear_model`, and the arithmetic that only they use.

The estimators are in `least_squares`, `ridge_cv`, `elastic_net`, `logistic` and
`generalised`, over the base classes in `base`. A fit with a smooth objective runs in
`_fitting.minimize`. One with an L1 penalty, signs or folds runs in `penalised`, or in
`moments` if Gram matrices tell all about it.

Workers load `folds`, `grams` and `steps`, so those must not import scikit-learn.
"""
