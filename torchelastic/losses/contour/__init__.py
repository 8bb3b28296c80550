"""The contour loss: `loss` is the module, `search` finds the marks and `value` scores them."""
