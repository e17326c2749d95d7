"""The method `sharing`: the paper's parallel ADMM on a grid."""
