"""The objects that users meet. Each holds one of a lower layer, and offers only what the manual promises."""
