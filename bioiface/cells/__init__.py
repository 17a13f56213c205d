"""Model neurons: parameters, engines and fitting."""
