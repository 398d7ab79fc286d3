"""When and where a visit took place. Both can confound a comparison, and neither says which treatment suits whom."""
