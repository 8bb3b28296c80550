"""The mask loss: `loss` is the module, `pairing` matches regions and `value` scores them."""
