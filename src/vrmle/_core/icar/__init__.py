"""The Gaussian ICAR model and its estimators. Arrays only; docs/model.md has the algebra."""
