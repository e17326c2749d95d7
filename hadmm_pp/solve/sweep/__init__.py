"""The method `sweep`: ADMM with an exact projection onto the linear grid."""
